"""A tree cut down to the buses that may take banks and the forks between them."""

import numpy as np

from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.model.arrays import Bools, Floats


class Skeleton:
    """Each edge stands for a run of branches that all have the same banks below them."""

    def __init__(self, tree: Tree, allowed: Bools) -> None:
        live = tree.subtree_sum(allowed * 1.0) > 0
        kept = allowed | (tree.children_sum(live * 1.0) > 1)
        kept[tree.order[0]] = True  # so that it is never empty
        self._whole, self.buses = tree, tree.order[kept[tree.order]]
        place = np.full(tree.size, -1)
        place[self.buses] = order = np.arange(len(self.buses))
        nearest = -tree.path_minimum(-place)  # at or above each bus
        self.tree = Tree(tree.at_parent(nearest + 1)[self.buses] - 1, order)

    def along_edges(self, per_branch: Floats) -> Floats:
        from_source = self._whole.path_sum(per_branch)[self.buses]
        return from_source - self.tree.at_parent(from_source)
