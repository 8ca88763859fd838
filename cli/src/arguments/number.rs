//! Numbers as people and spreadsheets write them.

use clap::ValueEnum;

/// The mark before a number's fraction.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Decimal {
    /// As in 1,234.5
    Point,
    /// As in 1.234,5
    Comma,
}

/// What is known of how a table writes its numbers.
#[derive(Clone, Copy)]
pub enum Notation {
    Stated(Decimal),
    /// Nothing suggests a decimal comma, so `1.500` is as in JSON. `1,500` is still ambiguous.
    Usual,
    /// Both are ambiguous.
    Doubtful,
}

/// Why some text is not the number that was wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    NotANumber,
    Ambiguous,
    NotWhole,
    TooLarge,
    /// Such as `1.23457E+11`, which is how a spreadsheet saves a long number whose cell is narrow.
    Rounded,
}

/// An integer's sign and magnitude.
pub type Integer = (bool, u128);

/// What can stand between thousands, and is never a decimal mark.
const GAPS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

/// The least exponent with which spreadsheets shorten a whole number.
const SHORTENED_FROM: i64 = 11;

pub fn float(text: &str) -> Result<f64, Flaw> {
    let number: f64 = text.parse().map_err(|_| Flaw::NotANumber)?;
    let has_overflowed = number.is_infinite() && text.contains(|c: char| c.is_ascii_digit());
    if has_overflowed { Err(Flaw::TooLarge) } else { Ok(number) }
}

/// Reads a number that is exactly whole, such as `12`, `12.0` or `1.2e1`, with no float in between.
pub fn integer(text: &str) -> Result<Integer, Flaw> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (digits, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let exponent = i64::from(exponent.parse::<i32>().map_err(|_| Flaw::NotANumber)?);
    let all = || whole.bytes().chain(fraction.bytes());
    if all().next().is_none() || !all().all(|digit| digit.is_ascii_digit()) {
        return Err(Flaw::NotANumber);
    }
    let zeros = exponent - fraction.len() as i64;
    let kept = ((whole.len() + fraction.len()) as i64 + zeros.min(0)).max(0) as usize;
    if all().skip(kept).any(|digit| digit != b'0') {
        return Err(Flaw::NotWhole);
    }
    let shift_in = |number: u128, digit| number.checked_mul(10)?.checked_add(u128::from(digit));
    let magnitude = all().take(kept).map(|digit| digit - b'0').try_fold(0, shift_in);
    let scaled = magnitude.and_then(|it| it.checked_mul(10_u128.checked_pow(zeros.max(0) as u32)?));
    let magnitude = scaled.ok_or(Flaw::TooLarge)?;
    Ok((text.starts_with('-') && magnitude > 0, magnitude))
}

impl Decimal {
    /// The mark that a cell's table must have, if the cell is a number with only one of the two.
    pub fn shown_by(cell: &str) -> Option<Self> {
        let reads_with = |mark| Notation::Stated(mark).float(cell).is_ok();
        match cell.contains(['.', ',']).then(|| [Self::Point, Self::Comma].map(reads_with))? {
            [true, false] => Some(Self::Point),
            [false, true] => Some(Self::Comma),
            _ => None,
        }
    }
}

impl Notation {
    pub fn float(self, cell: &str) -> Result<f64, Flaw> {
        float(&self.plain(cell)?)
    }

    pub fn integer(self, cell: &str) -> Result<Integer, Flaw> {
        // Nobody writes a whole number with three decimals, so `1.000` is no more usual than `1,000`.
        let notation = if matches!(self, Self::Usual) { Self::Doubtful } else { self };
        let plain = notation.plain(cell)?;
        let number = integer(&plain)?;
        let (digits, exponent) = plain.split_once(['e', 'E']).unwrap_or_default();
        let decimals = digits.split_once('.').map_or(0, |(_, fraction)| fraction.len() as i64);
        let exponent = exponent.parse().unwrap_or(0);
        let is_rounded = exponent >= SHORTENED_FROM && (1..exponent).contains(&decimals);
        if is_rounded { Err(Flaw::Rounded) } else { Ok(number) }
    }

    /// The number with a decimal point, and with nothing between its thousands.
    fn plain(self, cell: &str) -> Result<String, Flaw> {
        let cell = cell.trim().replace('−', "-");
        let with = |mark| plain(&cell, mark).filter(|plain| plain.parse::<f64>().is_ok());
        match self {
            Self::Stated(mark) => with(mark).ok_or(Flaw::NotANumber),
            _ => match (with(Decimal::Point), with(Decimal::Comma)) {
                (Some(point), Some(comma)) if point != comma => match self {
                    Self::Usual if !cell.contains(',') => Ok(point),
                    _ => Err(Flaw::Ambiguous),
                },
                (point, comma) => point.or(comma).ok_or(Flaw::NotANumber),
            },
        }
    }
}

/// Gives `None` if the marks in a cell do not agree with this being the decimal one.
fn plain(cell: &str, decimal: Decimal) -> Option<String> {
    let (mark, other) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    let unsigned = cell.strip_prefix(['-', '+']).unwrap_or(cell);
    let sign = &cell[..cell.len() - unsigned.len()];
    let (whole, rest) =
        unsigned.split_at(unsigned.find([mark, 'e', 'E']).unwrap_or(unsigned.len()));
    if rest.contains(other) {
        return None;
    }
    let Some(gap) = whole.chars().find(|c| *c == other || GAPS.contains(c)) else {
        return Some(cell.replacen(mark, ".", 1));
    };
    let mut groups = whole.split(gap);
    let is_digits = |group: &str| group.bytes().all(|digit| digit.is_ascii_digit());
    let first = groups.next().filter(|it| (1..=3).contains(&it.len()) && !it.starts_with('0'))?;
    let is_grouped = is_digits(first) && groups.all(|it| it.len() == 3 && is_digits(it));
    (is_grouped && !rest.contains(['e', 'E']))
        .then(|| format!("{sign}{}{}", whole.replace(gap, ""), rest.replacen(mark, ".", 1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_is_a_number_if_it_can_be_only_one() {
        let numbers = [
            ("1,5", 1.5),
            ("0,500", 0.5),
            ("1234,500", 1234.5),
            ("1,234.5", 1234.5),
            ("-1.234,5", -1234.5),
            ("1\u{a0}234,500", 1234.5),
            ("1'234.5", 1234.5),
            ("1,234,567", 1_234_567.0),
            ("1,500E+3", 1500.0),
            ("−.5", -0.5),
        ];
        for (cell, number) in numbers {
            assert_eq!(Notation::Doubtful.float(cell), Ok(number), "{cell}");
        }
        for cell in ["1,2,3", "1,23.5", "1.2.3", "12 34", "5%", "$5", "", ",", "1,5,"] {
            assert_eq!(Notation::Usual.float(cell), Err(Flaw::NotANumber), "{cell}");
        }
        assert_eq!(Notation::Usual.float("1.500"), Ok(1.5));
        assert_eq!(Notation::Usual.float("1,500"), Err(Flaw::Ambiguous));
        assert_eq!(Notation::Doubtful.float("1.500"), Err(Flaw::Ambiguous));
        assert_eq!(Notation::Usual.integer("1.000"), Err(Flaw::Ambiguous));
        assert_eq!(Notation::Usual.integer("1.23457E+11"), Err(Flaw::Rounded));
    }

    #[test]
    fn an_integer_is_exact_or_refused() {
        assert_eq!(integer(&u128::MAX.to_string()), Ok((false, u128::MAX)));
        assert_eq!(integer("-1.50e2"), Ok((true, 150)));
        assert_eq!(integer("1200e-2"), Ok((false, 12)));
        assert_eq!(integer("-0"), Ok((false, 0)));
        assert_eq!(integer("9007199254740993.0000000001"), Err(Flaw::NotWhole));
        assert_eq!(integer("1e-2147483648"), Err(Flaw::NotWhole));
        assert_eq!(integer("1e2147483647"), Err(Flaw::TooLarge));
    }
}
