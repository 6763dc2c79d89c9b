"""When a job is due: a cron expression, read in a time zone."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError

from featurestore.errors import UsageError

SHORTHANDS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
}
FIELDS_WITH_SECONDS = 6
TIMES_SHOWN = 3


def doubt(expression: str, timezone: str, now: datetime) -> str | None:
    """Return a warning if the expression may not mean what its writer thinks."""
    if len(expression.split()) != FIELDS_WITH_SECONDS:
        return None
    times = []
    for _ in range(TIMES_SHOWN):
        now = next_time(expression, timezone, now)
        times.append(in_zone(now, timezone))
    return (
        f"{expression!r} has six fields, so the first is read as seconds, and the next runs are at "
        f"{', '.join(times)}; if that isn't meant, give five: minute, hour, day, month and weekday."
    )


def in_zone(time: datetime, timezone: str) -> str:
    """Return a time as the clocks of a zone show it."""
    return f"{time.astimezone(ZoneInfo(timezone)):%Y-%m-%d %H:%M:%S %Z}"


def next_time(expression: str, timezone: str, after: datetime) -> datetime:
    """Return, in UTC, the first time later than `after` that the expression names.

    Daylight saving time is taken as Debian's cron takes it: a fixed time that the clock skips
    comes when the clock jumps, and one that the clock repeats comes once.
    """
    try:
        times = CronSim(
            SHORTHANDS.get(expression, expression), after.astimezone(ZoneInfo(timezone))
        )
    except CronSimError as error:
        raise UsageError(
            f"{expression!r} is no cron expression ({str(error).lower()}); give minute, hour, "
            'day, month and weekday, as in "30 2 * * *".'
        ) from None
    # In a repeated hour the library can name a time of the first pass, which is already over.
    for time in times:
        if time.astimezone(UTC) > after:
            return time.astimezone(UTC)
    raise UsageError(f"{expression!r} names no time that will come; correct its day or month.")
