"""How well synthetic rows pass for real ones, and whether they copy them."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold, cross_val_predict

from .._coding.schema import Schema
from .._columns.embedding import Embedding
from .._columns.kinds import Kind
from .._rows import Real, Rows
from . import risk
from .risk import hashes_of, nearest

MOST_ROWS = 30_000  # of each side, in any score
_FEWEST_HELD_OUT = 40
_MOST_CLASSES = 10  # of a column to predict
_TREE_CATEGORIES = 255


def _some(real: Real, most: int) -> Real:
    return real.at(np.random.default_rng(0).permutation(len(real.people))[:most])


def _one_row_each(real: Real) -> Rows:
    return real.at(~pd.Series(real.people).duplicated().to_numpy()).rows


def column_error(column: Kind, first: np.ndarray, second: np.ndarray) -> float:
    """The Kolmogorov-Smirnov distance, with missing values after all values, or for categories the total variation."""
    levels, codes = np.unique(np.concatenate([first, second]), return_inverse=True)
    shares = [np.bincount(each, minlength=len(levels)) / len(each) for each in np.split(codes, [len(first)])]
    difference = shares[0] - shares[1]
    return float(np.abs(difference.cumsum()).max() if column.is_ordered else np.abs(difference).sum() / 2)


class Scorer:
    """Scores synthetic rows. For comparison, real rows are scored in their place too.

    Args:
        training: None if the rows are not at hand. Columns are then compared with the held-out rows.

    Attributes:
        target: the column that utility predicts: the label, or else the last that suits and that no rule sets.
    """

    def __init__(self, schema: Schema, training: Real | None, held_out: Real) -> None:
        self._schema, self.columns = schema, schema.columns
        columns, self._all_training = schema.columns, None if training is None else training.rows
        training, held_out = None if training is None else _some(training, MOST_ROWS), _some(held_out, MOST_ROWS // 3)
        self._samples = training, held_out
        self._training = None if training is None else training.rows
        self._held_out = held_out.rows if len(held_out.people) >= _FEWEST_HELD_OUT else None
        self.real = self._training or held_out.rows
        self.count = max(2000, len(self.real[0]), len(held_out.people))
        distinct = [len(pd.unique(values)) for values in self.real]
        self.compared = [n for n, column in enumerate(columns) if distinct[n] > 1] or [0]
        usable = [n for n in self.compared if columns[n].word == "number" or 1 < distinct[n] <= _MOST_CLASSES]
        usable = [n for n in usable if not columns[n].is_made_anew and len(self.compared) > 1]
        usable.sort(key=lambda number: (number == schema.label, not schema.is_replaced(number)))
        self.target = usable[-1] if usable else None

    def __call__(self, synthetic: Rows) -> dict[str, float]:
        scores = self.likeness(synthetic)
        if self._held_out is not None and self.target is not None:
            scores |= self._utility([values[: len(self.real[0])] for values in synthetic], self._held_out, self.target)
        return scores | self._copying(synthetic)

    def floor(self) -> dict[str, float]:
        """Training rows against held-out ones."""
        training, held_out = self._training, self._held_out
        if training is None or held_out is None:
            return {}
        detector = self._detector(training, held_out, are_real=True)
        scores = {"detector": detector, "column_error": self._column_error(held_out)}
        if self.target is not None:
            scores |= self._utility(training, held_out, self.target)
        return scores | self._copying(held_out) | {"nearness": 0.5}

    def likeness(self, synthetic: Rows, roughly: bool = False) -> dict[str, float]:
        """The scores that can be had cheaply, from fewer rows and trees."""
        scores = {}
        if self._held_out is not None:
            held_out = [values[:2000] for values in self._held_out] if roughly else self._held_out
            scores["detector"] = self._detector(synthetic, held_out, 20 if roughly else 100)
        return scores | {"column_error": self._column_error(synthetic)}

    def _column_error(self, rows: Rows) -> float:
        return float(np.mean([column_error(self.columns[n], self.real[n], rows[n]) for n in self.compared]))

    def _for_trees(self, numbers: list[int], *tables: Rows) -> tuple[np.ndarray, list[bool]]:
        """All tables' rows in one matrix, and which of its columns are categories. Their rarest values count as one."""
        matrix = []
        for number in numbers:
            values = np.concatenate([rows[number] for rows in tables])
            if not self.columns[number].is_ordered:
                _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
                values = np.argsort(np.argsort(-counts, kind="stable")).clip(max=_TREE_CATEGORIES - 1)[codes]
            matrix.append(np.nan_to_num(values, nan=self.columns[number].low - 1))
        return np.stack(matrix, 1), [not self.columns[number].is_ordered for number in numbers]

    def _detector(self, rows: Rows, held_out: Rows, count: int = 100, are_real: bool = False) -> float:
        """The AUC of boosted trees in telling the two apart, by three folds. A person's rows stay in one fold."""
        size = min(len(rows[0]), len(held_out[0]))
        inputs, is_category = self._for_trees(self.compared, *([each[:size] for each in t] for t in (rows, held_out)))
        is_real = np.arange(2 * size) >= size
        trees = HistGradientBoostingClassifier(
            max_iter=count, early_stopping=False, categorical_features=is_category, random_state=0
        )
        folds = StratifiedKFold(3, shuffle=True, random_state=0).split(inputs, is_real)
        training, others = self._samples
        if self._schema.person is not None and len(np.unique(others.people[:size])) >= 3:
            own = training.people[:size] if are_real and training is not None else -1 - np.arange(size) // 10
            people = np.concatenate([own, others.people[:size]])
            folds = StratifiedGroupKFold(3, shuffle=True, random_state=0).split(inputs, is_real, people)
        probabilities = cross_val_predict(trees, inputs, is_real, cv=folds, method="predict_proba")[:, 1]
        return float(roc_auc_score(is_real, probabilities))

    def _utility(self, rows: Rows, held_out: Rows, target: int) -> dict[str, float]:
        """How well trees that learned from the rows predict the held-out ones: an AUC, or for a number R squared."""
        inputs, is_category = self._for_trees([n for n in self.compared if n != target], rows, held_out)
        answers = np.concatenate([rows[target], held_out[target]])
        is_test, is_given = np.arange(len(answers)) >= len(rows[0]), ~np.isnan(answers)
        learned, tested = is_given & ~is_test, is_given & is_test
        if min(len(np.unique(answers[learned])), len(np.unique(answers[tested]))) < 2:
            return {}
        options = {"early_stopping": False, "categorical_features": is_category, "random_state": 0}
        if self.columns[target].is_ordered:
            trees = HistGradientBoostingRegressor(**options).fit(inputs[learned], answers[learned])
            return {"utility": float(r2_score(answers[tested], trees.predict(inputs[tested])))}
        answers = np.unique(answers, return_inverse=True)[1]
        damping = float(answers.max() > 1)  # without which trees for several classes blow up on rare ones
        trees = HistGradientBoostingClassifier(**options, l2_regularization=damping)
        trees.fit(inputs[learned], answers[learned])
        probabilities = dict(zip(trees.classes_, trees.predict_proba(inputs[tested]).T))
        classes, counts = np.unique(answers[tested], return_counts=True)
        areas = [
            roc_auc_score(answers[tested] == each, probabilities[each]) if each in probabilities else 0.5
            for each in classes
        ]
        return {"utility": float(np.average(areas, weights=counts))}

    def _copying(self, rows: Rows) -> dict[str, float]:
        if self._training is None or self._all_training is None:
            return {}
        embed = Embedding(self.columns, self._training)
        points, training = embed([values[:4000] for values in rows]), embed(self._training)
        scores = {}
        if self._held_out is not None:
            # One row of each person, or the side with more people would be nearer.
            own, others = (_one_row_each(real) for real in self._samples if real is not None)
            size = min(len(own[0]), len(others[0]))
            # Few held-out rows are compared with several samples of the training rows in turn, to lessen the noise.
            parts = [part for part in embed(own).split(size) if len(part) == size][:5]
            to_held_out = nearest(points, embed(others)[:size])
            nearer = [(to_held_out - nearest(points, part)).sign().mean() for part in parts]
            scores["nearness"] = float(1 + torch.stack(nearer).mean()) / 2
        scores["exact_copies"] = float(np.isin(hashes_of(rows), hashes_of(self._all_training)).mean())
        usual = nearest(training[:2000], training, rank=2).quantile(0.05)
        return scores | {"near_copies": float((nearest(points[:2000], training) < usual).double().mean())}

    def with_privacy(self, synthetic: Rows) -> dict[str, Any]:
        """The synthetic rows' scores as "averaged", those of real rows as "floor", and the verdict on "privacy"."""
        scores, floor, (training, held_out) = self(synthetic), self.floor(), self._samples
        if training is None:
            text = "Privacy was not measured, as the training rows are not at hand."
            privacy: dict[str, Any] = {"leaks": None, "verdict": text, "identifying_columns": []}
            return {"averaged": scores, "floor": floor, "privacy": privacy}
        measures = risk.Risk(self._schema, training, held_out)
        copies, membership = measures.copies(synthetic), measures.membership(synthetic)
        if copies is not None:
            scores["identifying_copies"], floor["identifying_copies"] = copies.synthetic, copies.baseline
        if membership is not None:
            scores["membership"], floor["membership"] = membership.auc, 0.5
        signs = [] if measures.has_few_rows else self._signs_of_near_copies(scores, synthetic)
        privacy = risk.verdict(self._schema, copies, membership, signs, measures.has_few_rows)
        return {"averaged": scores, "floor": floor, "privacy": privacy}

    def _signs_of_near_copies(self, scores: dict[str, float], synthetic: Rows) -> list[str]:
        people = min(len(np.unique(each.people)) for each in self._samples if each is not None)
        noise, signs = 1 / math.sqrt(max(1, people)), []
        if scores["near_copies"] > 0.15 + 1.5 / math.sqrt(len(self.real[0])):
            # Where real rows fill a grid, as consecutive dates do, rows of shuffled columns lie as near.
            by_chance = self._copying(list(map(np.random.default_rng(0).permutation, synthetic)))["near_copies"]
            if scores["near_copies"] > 1.5 * by_chance:
                signs.append(f"{scores['near_copies']:.0%} lie very near to a training row, against 5% of real ones")
        if scores.get("nearness", 0.5) > 0.53 + noise:
            signs.append(f"{scores['nearness']:.0%} are nearer to training rows than to held-out ones, against 50%")
        return signs
