//! Times as people write them.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;

use crate::config::duration;

/// The start and the end of a time as people write it: a timestamp, a day, a month, or a length of time ago. Without
/// an offset it is UTC.
pub(crate) fn parse_time_range(text: &str) -> Result<(Timestamp, Timestamp), String> {
    let (text, now) = (text.trim(), Timestamp::now());
    let (words, today) = (text.to_ascii_lowercase(), TimeZone::UTC.to_datetime(now).date());
    let in_utc = |time: DateTime| Some(time.to_zoned_datetime(TimeZone::UTC).ok()?.timestamp());
    let days = |first: Date, last: Date| in_utc(first.into()).zip(in_utc(last.tomorrow().ok()?.into()));
    let point = |time: Timestamp| Some((time, time));
    let found = match text.len() {
        _ if let Ok(time) = text.parse() => point(time),
        7 if let Ok(first) = format!("{text}-01").parse::<Date>() => days(first, first.last_of_month()),
        10 if let Ok(day) = text.parse::<Date>() => days(day, day),
        _ if let Ok(time) = words.trim_end_matches(" utc").parse::<DateTime>() => in_utc(time).and_then(point),
        _ if words == "now" => point(now),
        _ if words == "today" => days(today, today),
        _ if words == "yesterday" => today.yesterday().ok().and_then(|day| days(day, day)),
        _ if text.strip_suffix('M').is_some_and(|number| number.trim().parse::<u32>().is_ok()) => {
            return Err(format!("`{text}` could be minutes or months; write `{words}` or `{words}o`"));
        }
        _ => duration(words.trim_end_matches(" ago")).ok().and_then(|ago| now.checked_sub(ago).ok()).and_then(point),
    };
    found.ok_or_else(|| {
        format!(
            "`{text}` is not a time such as `2026-03-14T09:30:00Z`, `2026-03-14`, `2026-03`, `yesterday` or `24h` (ago)"
        )
    })
}

/// Whether `last` is over before `first` begins. Both are from [`parse_time_range`].
pub(crate) fn is_backwards(first: Option<(Timestamp, Timestamp)>, last: Option<(Timestamp, Timestamp)>) -> bool {
    first.zip(last).is_some_and(|((start, _), last)| last.0 < start && last.1 <= start)
}
