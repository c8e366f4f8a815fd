"""A detector with all that it has learnt, and the account of its fitting."""

from dataclasses import dataclass, field, replace
from typing import Any

from treegpu.accuracy.counts import CountError
from treegpu.accuracy.matching import Curve
from treegpu.detect.fitting.verifier import Verifier
from treegpu.detect.methods.learned.general.weights import GeneralNetwork
from treegpu.detect.methods.learned.town.network import Network
from treegpu.detect.methods.templates.matching import Template
from treegpu.errors import InputError
from treegpu.settings.detect import MAX_TEMPLATES, DetectSettings


@dataclass(frozen=True, eq=False)
class Model:
    """A detector. Settings alone make one too.

    Attributes:
        settings: The method and its parameters.
        bands: The roles of the bands that it was fitted on, or None if it takes any.
        templates: For ``method=templates``; without them, synthetic ones are drawn.
        verifier: Replaces the method's score by a probability.
        least_candidate: With a verifier, the method's own score that a candidate needs.
        size_law: ``(a, b)``: a crown that the method measures as ``d`` metres is ``a d ** b``.
        network: For ``method=learned``; without one, the built-in weights are used.
        count_error: Gives a count's interval, as long as the settings stay as they were fitted.
    """

    settings: DetectSettings
    bands: tuple[str, ...] | None = None
    templates: tuple[Template, ...] = ()
    verifier: Verifier | None = None
    least_candidate: float = 0.0
    size_law: tuple[float, float] = (1.0, 1.0)
    network: GeneralNetwork | Network | None = None
    count_error: CountError | None = None

    def __post_init__(self) -> None:
        if len(self.templates) > MAX_TEMPLATES:
            raise InputError(f"{len(self.templates)} templates are too many; use {MAX_TEMPLATES}.")
        if self.network:
            self.network.check(self.bands or ())


def apply_overrides(model: Model, **changes: Any) -> Model:
    """A fitted model under other settings. Those that change its counts end its intervals."""
    settings = replace(model.settings, **changes)
    keys = ("threshold", "min_distance_m", "tree_mask")
    same = all(getattr(settings, key) == getattr(model.settings, key) for key in keys)
    return replace(model, settings=settings, count_error=model.count_error if same else None)


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model, and how it came about.

    Attributes:
        model: For ``find_trees``.
        curve: Precision and recall on the examples. A verifier or a network is scored on the parts
            that it did not learn from.
        f_unverified: The best F of the method alone.
        trials: Each setting tried, its value, and the best F that it gave on the search's sample.
        losses: A network's loss, for each hundred steps of its training.
        held_out: How many labelled trees a network was scored on.
    """

    model: Model
    curve: Curve
    f_unverified: float
    trials: list[tuple[str, str, float]]
    losses: list[float] = field(default_factory=list)
    held_out: int = 0
