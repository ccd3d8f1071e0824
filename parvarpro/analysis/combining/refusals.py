"""The reasons for which studies cannot be compared."""

from collections.abc import Callable, Iterable, Sequence

from parvarpro.analysis.combining.values import Study, label
from parvarpro.errors import InputError


def require_one_kind(studies: Sequence[Study]) -> None:
    """Kinds of problems have keys of their own, and different factories must at least share a parameter."""

    def kind(study: Study) -> str:
        return "a factory" if study.has_factory else f'the model "{study.values.get("model", ["blur"])[0]}"'

    first, *others = studies
    for other in others:
        if kind(other) != kind(first):
            raise InputError(
                f"The problems cannot be compared: {first.name} has {kind(first)}, and {other.name} has {kind(other)}."
            )
        ours, theirs = first.cases.parameters, other.cases.parameters
        if first.has_factory and ours and theirs and set(ours).isdisjoint(theirs):
            raise InputError(
                f"The models cannot be compared, as they share no parameter: {first.name} has {ours[0]!r} first, "
                f"and {other.name} has {theirs[0]!r}."
            )


def require_same_inputs(studies: Sequence[Study]) -> None:
    """A file, a function or a module that it imports must be the same wherever it has the same name."""

    def modules(study: Study) -> Iterable[tuple[str, str]]:
        return (
            (name, checksum) for run in study.attribute("runs", []) for name, _, checksum in run.get("dependencies", ())
        )

    sources: list[Callable[[Study], Iterable[tuple[str, str]]]] = [lambda study: study.checksums.items(), modules]
    for source in sources:
        seen: dict[str, tuple[Study, str]] = {}
        for study in studies:
            for name, checksum in source(study):
                first, known = seen.setdefault(name, (study, checksum))
                if known != checksum and first is not study:
                    raise InputError(
                        f"{name} had other contents in {study.name} than in {first.name}, so equal settings may not "
                        "mean equal problems. Run one again or, if the change is harmless, pass check_inputs=False."
                    )


def require_known_values(studies: Sequence[Study]) -> None:
    """A key may be unknown in a study only if no study sets it, and it has one default."""
    for key in sorted({key for study in studies for key in (*study.values, *study.stated)}):
        lacking = [study for study in studies if key not in study.values]
        labels = {label(value) for study in studies for value in study.values.get(key, ())}
        if lacking and (len(labels) > 1 or any(key in study.stated for study in studies)):
            raise InputError(
                f"The value of {key} in {lacking[0].name} is unknown: it was left to a default that the dataset does "
                f"not hold, or a selection dropped it. State it with dataset.assign_coords({key}=…)."
            )
