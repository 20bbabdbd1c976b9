//! Rounds doubles as Java does: the shortest decimal spelling is rounded, with halves away from zero.
//! So 2.675 becomes 2.68, although the double is a little less than it is written.

/// The magnitude of a finite double: `0.digits` times ten to the power `point`.
pub struct Digits {
    digits: Vec<u8>,
    point: i64,
}

impl Digits {
    pub fn of(finite: f64) -> Self {
        let spelling = format!("{:e}", finite.abs());
        let (mantissa, exponent) = spelling.split_once('e').unwrap_or((&spelling, "0"));
        Self {
            digits: mantissa.bytes().filter(u8::is_ascii_digit).collect(),
            point: exponent.parse().unwrap_or(0) + 1,
        }
    }

    /// Keeps so many digits after the point. Fewer than none round to tens, hundreds and so on.
    pub fn rounded(mut self, places: i64) -> Self {
        let Ok(kept) = usize::try_from(self.point.saturating_add(places)) else { return Self::of(0.0) };
        let rounds_up = self.digits.get(kept).is_some_and(|&digit| digit >= b'5');
        self.digits.truncate(kept);
        if rounds_up {
            while self.digits.pop_if(|digit| *digit == b'9').is_some() {}
            match self.digits.last_mut() {
                Some(digit) => *digit += 1,
                None => (self.digits, self.point) = (vec![b'1'], self.point + 1),
            }
        }
        self
    }

    pub fn magnitude(&self) -> f64 {
        format!("0.{}0e{}", String::from_utf8_lossy(&self.digits), self.point).parse().unwrap_or(f64::NAN)
    }

    /// As `123.45`, with so many places.
    pub fn fixed(self, places: usize) -> String {
        let rounded = self.rounded(places as i64);
        let digit = |index: i64| usize::try_from(index).ok().and_then(|index| rounded.digits.get(index));
        let mut text = String::new();
        for index in rounded.point.min(1) - 1..rounded.point + places as i64 {
            text.extend((index == rounded.point).then_some('.'));
            text.push(digit(index).map_or('0', |&digit| digit.into()));
        }
        text
    }

    /// As `1.2345e+02`, with so many places.
    pub fn scientific(self, places: usize) -> String {
        let places_after_point = places as i64 + 1 - self.point;
        let rounded = self.rounded(places_after_point);
        let exponent = rounded.point - 1;
        format!("{}e{exponent:+03}", Self { point: 1, ..rounded }.fixed(places))
    }
}
