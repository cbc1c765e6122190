"""Which of a set of branches lie on a loop."""

from collections.abc import Sequence


def on_loops(ends: Sequence[tuple[int, int]]) -> set[int]:
    """The positions of the branches that lie on a loop.

    Each branch outside a spanning forest closes a loop with a path in that forest.
    """
    links: dict[int, list[tuple[int, int]]] = {}
    for branch, (start, end) in enumerate(ends):
        links.setdefault(start, []).append((end, branch))
        links.setdefault(end, []).append((start, branch))
    depth: dict[int, int] = {}
    way_up: dict[int, tuple[int, int]] = {}
    for root in links:
        if root in depth:
            continue
        depth[root], reached = 0, [root]
        for near in reached:
            for far, branch in links[near]:
                if far not in depth:
                    depth[far], way_up[far] = depth[near] + 1, (near, branch)
                    reached.append(far)
    closing = set(range(len(ends))) - {branch for _, branch in way_up.values()}
    looped = set(closing)
    for one, other in (ends[branch] for branch in closing):
        while one != other:
            if depth[one] < depth[other]:
                one, other = other, one
            one, branch = way_up[one]
            looped.add(branch)
    return looped
