"""The words of `schedule`. To add one, write a `Schedule` and list it here."""

from parvarpro.outer.schedules.base import Schedule
from parvarpro.outer.schedules.built_in import Adaptive, Exact, Fixed, Halving, Harmonic, Tight

SCHEDULES: dict[str, Schedule] = {
    each.name: each for each in (Exact(), Fixed(), Harmonic(), Halving(), Tight(), Adaptive())
}
#: The keys that only some schedules have a use for.
SCHEDULE_KEYS = tuple(dict.fromkeys(key for schedule in SCHEDULES.values() for key in schedule.keys))
