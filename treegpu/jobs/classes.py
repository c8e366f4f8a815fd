"""The classes of a run: their statistics, and which of them are trees."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from torch import Tensor

from treegpu.errors import InputError, suggest, warn
from treegpu.io.classmap import class_name, is_background, is_tree
from treegpu.io.files import check_format, read_json
from treegpu.settings.srm import DEFAULT_BACKGROUND
from treegpu.srm import ClassStatistics, separability, storage
from treegpu.srm.spectra import Spectra


def read_statistics(path: str) -> ClassStatistics:
    """Read a ``statistics.json``."""
    document, source = read_json(path, "statistics"), f"statistics={path}"
    if not isinstance(document, dict):
        raise InputError(f"{source} holds no class statistics; give a run's statistics.json.")
    check_format(document, storage.FORMAT, source)
    try:
        return storage.from_document(document)
    except InputError as error:
        raise InputError(f"in {source}, {error}") from error


def warn_of_confusion(statistics: ClassStatistics) -> None:
    """Name the pairs of classes that overlap in their spectra."""
    pairs = separability(statistics).confused_pairs()
    pairs = [pair for pair in pairs if not all(map(is_background, pair[:2]))]
    if pairs:
        listed = ", ".join(f"{a} and {b} ({distance:.2f})" for a, b, distance in pairs[:6])
        more = f" and {len(pairs) - 6} more pairs" if len(pairs) > 6 else ""
        warn(
            f"these classes will be confused, by their Jeffries-Matusita distance out of 2: "
            f"{listed}{more}; choose purer samples, or merge them."
        )


def warn_of_mismatch(statistics: ClassStatistics, pixels: Tensor) -> None:
    """Warn if most ``(K, N)`` pixels of an image are far from every stored class."""
    spectra = Spectra.of(statistics, pixels)
    distance = 2 * (spectra.pure_energy(spectra.whiten(pixels)) - spectra.half_log_det[:, None])
    spread = statistics.mean.std(0).nan_to_num(0).norm()
    collapsed = pixels.shape[1] > 100 and pixels.std(1).norm() < 0.01 * spread
    if pixels.shape[1] and (collapsed or distance.amin(0).median() > 5 * statistics.bands):
        warn(
            "the image fits none of the stored classes well; check that it has the same bands, in "
            "the same order and units."
        )


def tree_labels(names: Sequence[str], chosen: Sequence[str] | None) -> list[int]:
    """The numbers of the ``chosen`` classes, or else of those whose names speak of trees."""
    names = [class_name(name) for name in names]
    if chosen is not None:
        for name in map(class_name, chosen):
            if name not in names:
                raise InputError(f"tree_classes names no class {name}; {suggest(name, names)}")
        return [names.index(class_name(name)) + 1 for name in chosen]
    if sum(not is_background(name) for name in names) == 1:
        return [label for label, name in enumerate(names, 1) if not is_background(name)]
    found = [label for label, name in enumerate(names, 1) if is_tree(name)]
    if not found:
        warn(
            "no class is named as trees, so no crowns are drawn; "
            f"set tree_classes to one of {', '.join(names)}."
        )
    return found


def background_count(asked: int | None, names: Sequence[str], trees: Sequence[int]) -> int:
    """How many classes to look for by clustering: by default, some if all known ones are trees."""
    if asked == 0 and len(names) == 1:
        raise InputError(
            f"{names[0]} is the only class; sample another, or raise background_classes."
        )
    if asked is None:
        return DEFAULT_BACKGROUND if len(set(trees)) == len(names) else 0
    return asked


def with_factors(statistics: ClassStatistics, factors: Mapping[str, float]) -> ClassStatistics:
    """Multiply the covariances of the named classes."""
    names, cov = [class_name(name) for name in statistics.names], statistics.cov.clone()
    for name, factor in factors.items():
        if class_name(name) not in names:
            raise InputError(f"covariance_factor names no class {name}; {suggest(name, names)}")
        cov[names.index(class_name(name))] *= factor
    return replace(statistics, cov=cov)
