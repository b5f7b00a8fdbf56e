"""What a tree of pictures means: which folders are splits, which are classes, and which pictures belong to neither."""

import os
import re
from typing import NamedTuple

from ..text.strings import listed

_SPLITS = {
    "train": r"train(ing)?",
    "test": r"test(ing)?",
    "val": r"val|valid|validate|validation|dev|eval|evaluation|hold_?out",
}
_AFFIX = r"(set|data|dataset|images?|imgs?|split|\d+)"


def split_named(folder: str) -> str | None:
    """train for train, Training, seg_train or train2017."""
    name = re.sub(r"[-\s.]", "_", folder.lower())
    return next((key for key, word in _SPLITS.items() if re.fullmatch(rf"(\w+_)?({word})(_?{_AFFIX})*", name)), None)


class Tree:
    """Attributes:
    pictures: those directly in this folder, by their paths from the root.
    """

    def __init__(self, path: str = "") -> None:
        self.path = path
        self.pictures: list[str] = []
        self.folders: dict[str, Tree] = {}

    @classmethod
    def of(cls, pictures: list[str]) -> "Tree":
        root = cls()
        for picture in pictures:
            tree = root
            for name in picture.split(os.sep)[:-1]:
                if name not in tree.folders:
                    tree.folders[name] = cls(f"{tree.path}{name}/")
                tree = tree.folders[name]
            tree.pictures.append(picture)
        return root

    def everything(self) -> list[str]:
        found = self.pictures + [picture for tree in self.folders.values() for picture in tree.everything()]
        return sorted(found, key=lambda picture: picture.replace(os.sep, "\0"))


class Part(NamedTuple):
    """One split's pictures, with their classes' names if they have any."""

    pictures: list[str]
    labels: list[str] | None


class Layout:
    """The splits and classes of a tree. Without `has_classes`, folders can only be splits.

    Attributes:
        parts: for training, and perhaps for testing.
        notes: what was assumed or skipped.
    """

    def __init__(self, root: Tree, choice: str | None, has_classes: bool = True) -> None:
        self._choice = choice
        self.notes: list[str] = []
        if choice == "flat" or not has_classes:
            folders = self._named_splits(root) if choice in (None, "splits") else [root]
            self.parts = [Part(folder.everything(), None) for folder in folders]
            return
        tree = self._unwrapped(root)
        if choice != "classes" and self._has_splits_within_classes(tree):
            tree = _splits_on_top(tree)
        names = [] if choice == "classes" else self._splits(tree)
        self.parts = self._from_splits(tree, names) if names else [self._classes(tree)]

    def _named_splits(self, root: Tree) -> list[Tree]:
        """The folders for training and testing if their names tell them, and otherwise the root."""
        tree = root
        while len(tree.folders) == 1:
            (tree,) = tree.folders.values()
        named = {split_named(name): name for name in tree.folders}
        if "train" not in named or None in named or len(named) < len(tree.folders):
            return [root]
        names = [named[kind] for kind in _SPLITS if kind in named]
        if tree.pictures:
            self._skip_strays(tree)
        self._note_splits(tree, names[:2])
        self._skip(tree, names[2:], "a further split")
        return [tree.folders[name] for name in names[:2]]

    def _note_splits(self, tree: Tree, names: list[str]) -> None:
        tested = f", and {tree.folders[names[1]].path} for testing" if names[1:] else ""
        self.notes.append(f"Took {tree.folders[names[0]].path} for training{tested}.")

    def _unwrapped(self, tree: Tree, classes: set[str] | None = None) -> Tree:
        """Go down while there is only one folder, and skip pictures that lie beside folders."""
        while tree.folders:
            if tree.pictures:
                self._skip_strays(tree)
            if len(tree.folders) > 1 or tree.folders.keys() & (classes or set()):
                break
            (tree,) = tree.folders.values()
        return tree

    def _skip_strays(self, tree: Tree) -> None:
        loose, inside = len(tree.pictures), len(tree.everything()) - len(tree.pictures)
        if self._choice is None and (loose > max(2, inside / 10) or loose >= inside):
            raise ValueError(
                f"{loose} pictures lie in {tree.path or 'the top folder'} beside folders that hold {inside}. Pass "
                "--layout flat to use all of them without labels, or --layout classes to skip the loose ones."
            )
        self.notes.append(f"Skipped {loose} pictures that are in no class's folder: {listed(tree.pictures, 3)}.")
        tree.pictures = []

    def _has_splits_within_classes(self, tree: Tree) -> bool:
        folders = tree.folders.values()
        kinds = [{split_named(name) for name in folder.folders} for folder in folders]
        if not kinds or any(map(split_named, tree.folders)) or not all("train" in k and None not in k for k in kinds):
            return False
        if any(split.folders for folder in folders for split in folder.folders.values()):
            raise ValueError(
                f"it seems to hold several data sets: {listed(tree.folders)}. Give the path of one, or pass "
                "--layout classes if these are the classes."
            )
        return not any(folder.pictures for folder in folders)

    def _splits(self, tree: Tree) -> list[str]:
        """The top folders if they are splits, in the order of their use: training, testing, and the rest."""
        kinds = {name: split_named(name) for name in tree.folders}
        inner = [set(folder.folders) for folder in tree.folders.values()]
        alike = any(
            len(one & other) > 1 and 2 * len(one & other) >= min(len(one), len(other))
            for one in inner[:20]
            for other in inner[:20]
            if one is not other
        )
        named = [name for name, kind in kinds.items() if kind]
        trains = [name for name in named if kinds[name] == "train"]
        is_deep = len(trains) == 1 and len(tree.folders[trains[0]].folders) > 0
        is_clear = len(trains) == 1 and (len(named) == len(kinds) or alike or (is_deep and len(named) > 1))
        if is_clear or (self._choice == "splits" and kinds):
            order = ["train", "test", "val", None]
            sizes = {name: len(folder.everything()) for name, folder in tree.folders.items()}
            first = max(trains or sizes, key=sizes.__getitem__)
            others = [name for name in kinds if name != first and kinds[name] != "train"]
            self._skip(tree, [name for name in trains if name != first], "a second training folder")
            return [first, *sorted(others, key=lambda name: order.index(kinds[name]))]
        is_lone = is_deep and len(kinds) == 2 and len(tree.folders[trains[0]].folders) > 1
        if alike or is_lone or len({kinds[name] for name in named}) > 1:
            raise ValueError(
                f"the folders {listed(tree.folders)} may be splits or classes. Pass --layout splits to train on the "
                "one named train, or else the largest, or --layout classes."
            )
        return []

    def _from_splits(self, tree: Tree, names: list[str]) -> list[Part]:
        train = self._classes(self._unwrapped(tree.folders[names[0]]))
        classes = set(train.labels or ())
        parts = {name: self._test_part(tree.folders[name], classes) for name in names[1:]}
        usable = [name for name in parts if parts[name].labels] or [name for name in parts if split_named(name)]
        if not usable and self._choice == "splits":
            usable = list(parts)
        self._note_splits(tree, [names[0], *usable[:1]])
        self._skip(tree, [name for name in parts if name not in usable[:1]], "a further split")
        return [train, *(parts[name] for name in usable[:1])]

    def _test_part(self, tree: Tree, classes: set[str]) -> Part:
        tree = self._unwrapped(tree, classes) if classes else tree
        lowered = {name.lower() for name in classes}
        if misspelt := [name for name in tree.folders.keys() - classes if name.lower() in lowered]:
            raise ValueError(f"{tree.path}{misspelt[0]} differs from a training class only in case. Rename it.")
        return self._classes(tree) if tree.folders.keys() & classes else Part(tree.everything(), None)

    def _classes(self, tree: Tree) -> Part:
        if not tree.folders:
            return Part(tree.everything(), None)
        found = {name: tree.folders[name].everything() for name in sorted(tree.folders)}
        if nested := [folder.path for folder in tree.folders.values() if len(folder.folders) > 1]:
            self.notes.append(f"Each of {listed(nested, 3)} is one class, with all the folders inside it.")
        labels = [name for name, pictures in found.items() for _ in pictures]
        return Part([picture for pictures in found.values() for picture in pictures], labels)

    def _skip(self, tree: Tree, names: list[str], reason: str) -> None:
        for folder in (tree.folders[name] for name in names):
            self.notes.append(f"Skipped {folder.path}, {reason}, with {len(folder.everything()):,} pictures.")


def _splits_on_top(tree: Tree) -> Tree:
    """cat/train/ becomes train/cat/."""
    turned = Tree(tree.path)
    for name, folder in tree.folders.items():
        for split, inner in folder.folders.items():
            turned.folders.setdefault(split, Tree(f"{tree.path}*/{split}/")).folders[name] = inner
    return turned
