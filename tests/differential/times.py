"""Random instants, intervals and granularities."""

from datetime import UTC, datetime

from .data import DAY, DAYS, START
from .dice import Dice, Json

ALWAYS = "1000-01-01/3000-01-01"
FEW_YEARS = "2020-01-01/2023-01-01"
ZONES = ["UTC", "America/Los_Angeles", "Europe/Berlin", "Asia/Kathmandu", "+05:30"]
PERIODS = ["PT6H", "PT36H", "P1D", "P3D", "P1W", "P2W", "P1M", "P3M", "P1Y"]
PATTERNS = ["yyyy-MM-dd", "yyyy", "MM/dd HH", "EEEE", "EEE, d MMM", "xxxx-ww", "e", "D", "hh:mm a", "yy Z"]


def millis(dice: Dice) -> int:
    return START + dice.randint(-3, DAYS + 3) * DAY + dice.choice([0, 0, dice.randrange(DAY)])


def iso(time: int) -> str:
    return datetime.fromtimestamp(time // 1000, UTC).strftime(f"%Y-%m-%dT%H:%M:%S.{time % 1000:03}Z")


def intervals(dice: Dice) -> list[str]:
    ends = sorted({millis(dice) for _ in range(dice.pick(2, 2, 4))})
    return [f"{iso(start)}/{iso(end)}" for start, end in zip(ends[::2], ends[1::2], strict=False)] or [ALWAYS]


def granularity(dice: Dice) -> Json:
    origin = dice.options(origin=iso(millis(dice)))
    period = {
        "type": "period",
        "period": dice.choice(PERIODS),
        **origin,
        **dice.options(timeZone=dice.choice(ZONES)),
    }
    duration = {"type": "duration", "duration": dice.pick(DAY, 5 * DAY, 1_000_000_007), **origin}
    return dice.pick("day", "week", "month", "month", "quarter", "year", "six_hour", period, period, duration)


def is_finer_than_months(granularity: Json) -> bool:
    name = granularity.get("period") if isinstance(granularity, dict) else granularity
    return name not in ("all", "month", "quarter", "year", "P1M", "P3M", "P1Y")
