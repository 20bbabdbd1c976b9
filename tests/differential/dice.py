"""Seeded choices, and the columns that a query has to choose from."""

import random
from dataclasses import dataclass, field
from typing import Any, TypeVar

Json = Any
T = TypeVar("T")


class Dice(random.Random):
    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def pick(self, *options: Json) -> Json:
        return self.choice(options)

    def some(self, options: list[T], most: int) -> list[T]:
        return self.sample(options, self.randint(1, min(most, len(options))))

    def options(self, probability: float = 0.35, **fields: Json) -> Json:
        """Some of these optional fields."""
        return {name: value for name, value in fields.items() if self.chance(probability)}


@dataclass
class Scope:
    """Column names by kind. A column that no row has counts as a string."""

    strings: list[str] = field(default_factory=list)
    lists: list[str] = field(default_factory=list)
    longs: list[str] = field(default_factory=list)
    doubles: list[str] = field(default_factory=list)
    floats: list[str] = field(default_factory=list)
    sketches: list[str] = field(default_factory=list)
    has_time: bool = True
    # Only then are the first and the last row well defined.
    has_unique_times: bool = False

    def numbers(self) -> list[str]:
        return self.longs + self.doubles + self.floats

    def plain(self) -> list[str]:
        return self.strings + self.lists + self.numbers()

    def add(self, name: str, kind: str) -> None:
        kinds = {"STRING": self.strings, "LONG": self.longs, "DOUBLE": self.doubles, "FLOAT": self.floats}
        kinds.get(kind, self.lists).append(name)
