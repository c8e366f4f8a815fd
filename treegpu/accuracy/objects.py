"""The accuracy of individual trees (Nduji 2017, section 4.6.2; Mahour 2018, section 5.4)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import shapely
from numpy.typing import NDArray

from treegpu.accuracy.matching import Curve, Floats, Indices, hits_by_rank, most_pairs, pairs_within
from treegpu.errors import InputError
from treegpu.ops.arrays import as_numpy

Rule = Literal["distance", "centroid", "iou"]
Flags = NDArray[np.bool_]

POINT_DISTANCE_M = 6.0
_SIZE_CLASSES_M = (0, 3, 5, 8, 12, 20, math.inf)


@dataclass(frozen=True, eq=False)
class Objects:
    """Trees in a plane.

    Attributes:
        shapes: Shapely points, boxes or polygons.
        centres: ``(N, 2)`` x and y.
        score: NaN where there is none.
    """

    shapes: NDArray[np.object_]
    centres: Floats
    score: Floats

    @classmethod
    def of(cls, shapes: Any, score: Any = None, centres: Any = None) -> "Objects":
        """From geometries, whose centroids are the centres unless ``centres`` gives them.

        A GeoDataFrame gives its geometry, and its ``score`` column if it has one.
        """
        if hasattr(shapes, "columns"):
            shapes, score = shapes.geometry, shapes.get("score") if score is None else score
        shapes = np.asarray(shapes, object)
        if shapes.ndim != 1 or not shapely.is_geometry(shapes).all():
            raise InputError("shapes holds something else; give a list of shapely geometries.")
        centres = shapely.get_coordinates(shapely.centroid(shapes)) if centres is None else centres
        score = np.full(len(shapes), np.nan) if score is None else as_numpy(score)
        centres = as_numpy(centres).reshape(-1, 2)
        if score.shape != shapes.shape or len(centres) != len(shapes):
            raise InputError("give one score and one centre for each shape, and no empty shape.")
        return cls(shapes, centres, score)

    @classmethod
    def joined(cls, parts: Sequence["Objects"]) -> "Objects":
        """Several sets as one."""
        return cls(*(np.concatenate([getattr(p, own.name) for p in parts]) for own in fields(cls)))

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, chosen: Any) -> "Objects":
        return Objects(self.shapes[chosen], self.centres[chosen], self.score[chosen])

    def moved(self, function: Any) -> "Objects":
        """The objects under a function of ``(N, 2)`` coordinates."""
        return Objects(shapely.transform(self.shapes, function), function(self.centres), self.score)

    @property
    def are_boxes(self) -> bool:
        """Whether every shape is a four-sided ring."""
        return bool(len(self) and (shapely.get_num_coordinates(self.shapes) == 5).all())

    @property
    def diameter(self) -> Floats:
        """That of a circle as large, or for boxes the side of a square; NaN for points."""
        area = shapely.area(self.shapes)
        return np.sqrt(np.where(area > 0, area, np.nan) * (1 if self.are_boxes else 4 / np.pi))


def match_distances(diameter_m: Floats, distance_m: float | None) -> Floats:
    """For each reference tree: the distance asked for, else half its crown, else 6 m."""
    if distance_m is not None:
        return np.full(len(diameter_m), distance_m, float)
    return np.nan_to_num(diameter_m / 2, nan=POINT_DISTANCE_M)


def total_error(over: Any, under: Any) -> Any:
    """The root mean square of over- and under-estimation."""
    return np.sqrt((np.square(over) + np.square(under)) / 2)


@dataclass(frozen=True, eq=False)
class ObjectAccuracy:
    """The outcome for every detection, reference tree and pair. Pool images with :meth:`pooled`."""

    hit: Flags  # by detection
    false: Flags
    ranked_hit: Flags
    score: Floats
    diameter_m: Floats
    found: Flags  # by reference tree
    reference_diameter_m: Floats
    distance_m: Floats  # by pair
    overlap_m2: Floats
    area_m2: Floats
    reference_area_m2: Floats
    complete: bool = True

    @classmethod
    def of(
        cls,
        detected: Objects,
        reference: Objects,
        *,
        rule: Rule = "distance",
        match_distance_m: float | None = None,
        iou: float = 0.4,
        complete: bool = True,
        doubtful: Flags | None = None,
    ) -> "ObjectAccuracy":
        """Make as many one-to-one pairs as a rule allows. Coordinates are metres.

        Args:
            detected: The result.
            reference: The truth.
            rule: ``distance`` between centres; ``centroid``, each centre within the other's
                outline, where it has one; or ``iou``, intersection over union, which takes the
                detections' bounding boxes if the reference is boxes.
            match_distance_m: For ``distance``; by default half the true crown, or 6 m to a point.
            iou: The least ratio for ``iou``.
            complete: False if the reference lacks trees, so that no detection is known to be false.
            doubtful: Detections that are not counted as false, such as those within a tree mask.
        """
        first, second, cost = _possible_pairs(detected, reference, rule, match_distance_m, iou)
        chosen = most_pairs(first, second, cost)
        own, true = detected[first[chosen]], reference[second[chosen]]
        hit, found = np.zeros(len(detected), bool), np.zeros(len(reference), bool)
        hit[first[chosen]] = found[second[chosen]] = True
        false = ~hit & complete if doubtful is None else ~hit & ~doubtful
        outlines = shapely.envelope(own.shapes) if reference.are_boxes else own.shapes
        return cls(
            hit=hit,
            false=false,
            ranked_hit=hits_by_rank(first, second, np.nan_to_num(detected.score)),
            score=detected.score,
            diameter_m=detected.diameter,
            found=found,
            reference_diameter_m=reference.diameter,
            distance_m=np.hypot(*(own.centres - true.centres).T),
            overlap_m2=shapely.area(shapely.intersection(outlines, true.shapes)),
            area_m2=shapely.area(outlines),
            reference_area_m2=shapely.area(true.shapes),
            complete=complete or doubtful is not None,
        )

    @classmethod
    def pooled(cls, parts: Sequence["ObjectAccuracy"]) -> "ObjectAccuracy":
        """Several images as one."""
        names = [field.name for field in fields(cls) if field.name != "complete"]
        columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(**columns, complete=all(part.complete for part in parts))

    @property
    def precision(self) -> float:
        return (
            _share(self.hit.sum(), self.hit.sum() + self.false.sum()) if self.complete else math.nan
        )

    @property
    def recall(self) -> float:
        return _share(self.found.sum(), len(self.found))

    @property
    def f(self) -> float:
        counted = self.hit.sum() + self.false.sum() + len(self.found)
        return _share(2 * self.hit.sum(), counted) if self.complete else math.nan

    def curve(self) -> Curve | None:
        """Precision against recall by threshold, if there are scores and false trees are known."""
        if (
            not (self.complete and len(self.score) and len(self.found))
            or np.isnan(self.score).any()
        ):
            return None
        counted = self.ranked_hit | self.hit | self.false
        return Curve.of(self.score[counted], self.ranked_hit[counted], len(self.found))

    def extents(self) -> tuple[Floats, Floats]:
        """Over- and under-estimation of each pair in which both have an outline."""
        both = (self.area_m2 > 0) & (self.reference_area_m2 > 0)
        overlap = self.overlap_m2[both]
        return 1 - overlap / self.area_m2[both], 1 - overlap / self.reference_area_m2[both]

    def to_dict(self) -> dict[str, Any]:
        """Every measure, as plain numbers; NaN where it cannot be had."""
        over, under = (_mean(values) for values in self.extents())
        both = (self.area_m2 > 0) & (self.reference_area_m2 > 0)
        size = np.digitize(self.reference_diameter_m, _SIZE_CLASSES_M) - 1
        return {
            "precision": self.precision,
            "recall": self.recall,
            "f": self.f,
            "true_positives": int(self.hit.sum()),
            "false_positives": int(self.false.sum()) if self.complete else None,
            "false_negatives": int((~self.found).sum()),
            "detected": len(self.hit),
            "reference": len(self.found),
            "count_ratio": _share(len(self.hit), len(self.found)),
            "position_error_m": _mean(self.distance_m),
            "over": over,
            "under": under,
            "total_error": float(total_error(over, under)),
            "area_difference_m2": _mean((self.reference_area_m2 - self.area_m2)[both]),
            "recall_by_size": [
                {
                    "from_m": low,
                    "to_m": high,
                    "reference": int((size == k).sum()),
                    "recall": _mean(self.found[size == k]),
                }
                for k, (low, high) in enumerate(pairwise(_SIZE_CLASSES_M))
                if (size == k).any()
            ],
        }


def _possible_pairs(
    detected: Objects, reference: Objects, rule: Rule, distance_m: float | None, iou: float
) -> tuple[Indices, Indices, Floats]:
    if rule == "distance":
        return pairs_within(
            detected.centres, reference.centres, match_distances(reference.diameter, distance_m)
        )
    if rule not in ("centroid", "iou"):
        raise InputError(f"match={rule} is not known; choose distance, centroid or iou.")
    own, true = (shapely.area(side.shapes) > 0 for side in (detected, reference))
    usable = own.all() and true.all() if rule == "iou" else own.all() or true.all()
    if not usable:
        raise InputError(f"match={rule} needs outlines, and there are points; use match=distance.")
    outlines = (
        shapely.envelope(detected.shapes)
        if rule == "iou" and reference.are_boxes
        else detected.shapes
    )
    first, second = shapely.STRtree(reference.shapes).query(outlines, "intersects")
    a, b = outlines[first], reference.shapes[second]
    if rule == "iou":
        overlap = shapely.area(shapely.intersection(a, b))
        ratio = overlap / (shapely.area(a) + shapely.area(b) - overlap)
        cost, fits = 1 - ratio, ratio >= iou
    else:
        here, there = detected.centres[first], reference.centres[second]
        cost = np.hypot(*(here - there).T)
        fits = (shapely.intersects_xy(b, *here.T) | ~true[second]) & (
            shapely.intersects_xy(a, *there.T) | ~own[first]
        )
    return first[fits], second[fits], cost[fits]


def _share(part: Any, whole: Any) -> float:
    return float(part / whole) if whole else math.nan


def _mean(values: NDArray[Any]) -> float:
    return _share(values.sum(), len(values))
