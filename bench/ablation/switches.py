"""The parts of the default method that can be switched off, and the numbers that can be moved.

A switch is a function that takes `touched` and `off` and returns a patch. With `off` the patch
removes the part. Otherwise it changes nothing, and calls `touched()` when the part is used.
"""

from functools import partial
from unittest import mock

import numpy as np

from sparta_gpu import tuning
from sparta_gpu.initializers import starts
from sparta_gpu.methods.auto import Auto
from sparta_gpu.problem.detector import outliers
from sparta_gpu.runtime import chunk
from sparta_gpu.search import multistart, rivals, twins
from sparta_gpu.search.fourier import pattern, shrinkwrap
from sparta_gpu.solvers import rrr
from sparta_gpu.verdict import criteria, diagnostics, residuals


def function(owner, name, stand_in, touched, off):
    original = getattr(owner, name)

    def noted(*arguments, **options):
        touched()
        return original(*arguments, **options)

    return mock.patch.object(owner, name, stand_in if off else noted)


def start(name, touched, off):
    """Takes the starts of one kind out of the schedule. The others get their share of restarts."""
    schedule = Auto._schedule

    def filtered(*arguments):
        for group in schedule(*arguments):
            made = group.make(group.numbers)
            parts = getattr(made, "func", made), *getattr(made, "args", ())
            if name in [getattr(part, "__name__", None) for part in parts]:
                touched()
                if off:
                    continue
            yield group

    return mock.patch.object(Auto, "_schedule", filtered)


def criterion(name, touched, off):
    def changed(one):
        def applies(found):
            return one.applies(found) and not (off or touched())

        return one._replace(applies=applies) if one.name == name else one

    lists = ("CRITERIA", "FOURIER_CRITERIA")
    return mock.patch.multiple(
        criteria, **{kind: tuple(map(changed, getattr(criteria, kind))) for kind in lists}
    )


def number(group, name, factor, touched, off):
    """Multiplies a number of `tuning` by `factor`. A share near 1 has its gap to 1 divided."""
    value = vars(group)[name]

    class Noted:
        def __get__(self, *_):
            touched()
            return value.__get__() if hasattr(value, "__get__") else value  # patched twice

    def moved(old):
        if isinstance(old, tuple):
            return tuple(map(moved, old))
        if isinstance(old, int):
            return max(1, round(old * factor))
        return 1 - (1 - old) / factor if 0.6 < old < 1 else old * factor

    if off and isinstance(value, tuple):
        return mock.patch.object(group, name, tuple(map(moved, value)))
    return mock.patch.object(group, name, moved(value) if off else Noted())


def unchanged(problem, z):
    return z


def for_each_row(value):
    return lambda problem, *_: [value] * len(problem.members)


def nothing(*_):
    return []


_STARTS = (
    "likeliest_support",
    "leading_entries",
    "dense_start",
    "rrr_start",
    "flat_start",
    "random_start",
)
_FUNCTIONS = {
    "start: ranked seeds": (starts, "_rank", lambda *_: None),
    "rival: refit_sparser": (rivals, "refit_sparser", unchanged),
    "rival: move_one_entry": (rivals, "move_one_entry", unchanged),
    "rival: rotate_weak_part": (rivals, "rotate_weak_part", unchanged),
    "rival: with_trace": (rivals, "with_trace", unchanged),
    "rival: bright_part": (twins, "bright_part", unchanged),
    "rival: twins": (twins, "twins", nothing),
    "rival: refinement without k": (multistart.MultiStart, "_refine_without_k", nothing),
    "search: confirmation": (multistart.MultiStart, "confirm", nothing),
    "search: unweighted refinement": (multistart, "refine_unweighted", lambda *_: (None, [])),
    "search: advice": (chunk, "advise", lambda request, frames, x, verdict, solve: verdict),
    "diagnostic: envelope": (residuals, "spread_without_envelope", for_each_row(1.0)),
    "diagnostic: low rank": (diagnostics, "has_low_rank", lambda *_: False),
    "diagnostic: common column": (residuals, "common_power", lambda *_: 0.0),
    "outliers: reach of one entry": (outliers, "_less_reached", lambda model, suspect: suspect),
    "Fourier: sharpening": (pattern.Pattern, "sharpen", lambda *_: None),
    "Fourier: autocorrelation": (
        *(shrinkwrap.Shrinkwrap, "_autocorrelation"),
        lambda self: np.ones_like(self._z),
    ),
    "Fourier: positive first pass": (
        *(shrinkwrap.Shrinkwrap, "_keep_positive"),
        lambda self, *arguments: rrr.keep_in_mask(*arguments),
    ),
    "Fourier: fringe": (shrinkwrap.Shrinkwrap, "_without_fringe", lambda self: self._z),
}
_FAILURES = {
    one.name
    for one in (*criteria.CRITERIA, *criteria.FOURIER_CRITERIA)
    if one.status not in criteria.SUCCESSES and one not in criteria._COMMON
}
RULES = {
    **{f"start: {name}": partial(start, name) for name in _STARTS},
    **{name: partial(function, *where) for name, where in _FUNCTIONS.items()},
    **{f"criterion: {name}": partial(criterion, name) for name in sorted(_FAILURES)},
}
FACTOR = 1.5
NUMBERS = {
    f"{group.__name__}.{name} {sign} {FACTOR}": partial(number, group, name, factor)
    for group in vars(tuning).values()
    if isinstance(group, type) and group is not tuning.Budget
    for name in vars(group)
    if not name.startswith("_")
    for sign, factor in (("×", FACTOR), ("÷", 1 / FACTOR))
}
SWITCHES = RULES | NUMBERS
