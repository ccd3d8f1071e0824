"""The words of `schedule`. To add one, write a `Schedule` and list it here."""

from parvarpro.outer.schedules.base import Schedule
from parvarpro.outer.schedules.built_in import Adaptive, Exact, Fixed, Halving, Harmonic, Tight

SCHEDULES: dict[str, Schedule] = {
    each.name: each for each in (Exact(), Fixed(), Harmonic(), Halving(), Tight(), Adaptive())
}
