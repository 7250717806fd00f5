"""Bounds the peak load after each link failure.

Only the traffic that meets the failure may move, and only from where it meets it.
A lane is one direction of a link; lanes 2n and 2n + 1 are those of link n.
"""

import json
import sys
from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.sparse.csgraph import shortest_path

Array = np.typing.NDArray[Any]


class Network:
    def __init__(self, routers: int, lanes: list[list[int]]) -> None:
        self.routers = routers
        self.tails, self.heads, self.metrics = np.array(lanes).T
        weights = np.full((routers, routers), np.inf)
        np.minimum.at(weights, (self.tails, self.heads), self.metrics)
        self.distance = shortest_path(weights)

    def route(self, offered: Array, to: int) -> Array:
        """The load of each lane, when each router shares what it has among its next hops."""
        held, load, left = offered.copy(), np.zeros(len(self.tails)), self.distance[:, to]
        is_next_hop = left[self.tails] == self.metrics + left[self.heads]
        for router in np.argsort(-left)[:-1]:
            lanes = np.flatnonzero(is_next_hop & (self.tails == router))
            load[lanes] = held[router] / len(lanes)
            np.add.at(held, self.heads[lanes], load[lanes])
        return load

    def least_peak(self, toward: Array, link: int) -> float:
        """`toward` has a row of lane loads for each destination."""
        count, failed = len(self.tails), (2 * link, 2 * link + 1)
        staying, supplies = toward.sum(axis=0), []
        for lane in failed:
            supply = -toward[:, lane]
            for to in np.flatnonzero(supply):
                beyond = np.eye(self.routers)[self.heads[lane]] * toward[to, lane]
                staying -= self.route(beyond, int(to))
            supply[self.tails[lane]] = -supply.sum()
            staying[lane] = 0
            supplies.append(supply)

        # The variables are the flows from each end of the link on every lane, then the peak.
        incidence = (np.eye(self.routers)[self.tails] - np.eye(self.routers)[self.heads]).T
        conserved = np.kron(np.eye(2), incidence)
        flows = [(0, 0 if lane in failed else None) for lane in range(count)]
        solved = linprog(
            c=[0] * 2 * count + [1],
            A_ub=np.hstack([np.eye(count), np.eye(count), -np.ones((count, 1))]),
            b_ub=-staying,
            A_eq=np.hstack([conserved, np.zeros((2 * self.routers, 1))]),
            b_eq=np.concatenate(supplies),
            bounds=[*flows, *flows, (0, None)],
        )
        if not solved.success:
            sys.exit(f"link {link}: {solved.message}")
        return float(solved.fun)


def main() -> None:
    given = json.load(sys.stdin)
    network = Network(given["routers"], given["lanes"])
    demands = np.zeros((network.routers, network.routers))
    for source, to, rate in given["demands"]:
        demands[to, source] += rate
    toward = np.array([network.route(row, to) for to, row in enumerate(demands)])
    toward /= toward.sum(axis=0).max()
    links = range(len(network.tails) // 2)
    json.dump([network.least_peak(toward, link) for link in links], sys.stdout)


main()
