"""The rules for caches that evict, in plain Python, with an ordered dictionary for each node."""

import math
from collections import OrderedDict


class Caches:
    """`serve` gives whether a request hit, and how many copies it wrote. A copy is (size, last kept, mark)."""

    def __init__(self, policy, rooms, *, q=0.1, ttl=math.inf, decay=math.inf, distance=None):
        self.policy, self.rooms, self.q, self.ttl, self.decay, self.distance = policy, rooms, q, ttl, decay, distance
        self.copies = [OrderedDict() for _ in rooms]

    def serve(self, item, near, *, size=1, now=0, coins=(), mark=0.0, luck=0.0):
        for copies in self.copies:
            for dead in [other for other, (_, kept, _) in copies.items() if now - kept >= self.ttl]:
                del copies[dead]
        near = near[:1] if self.policy in ("lru", "fifo") else near
        holders = [node for node in near if item in self.copies[node]]
        if holders:
            refreshing = {"fifo": [], "multi-lru-all": holders, "qlru-delta": holders * (len(holders) == 1)}
            for node in refreshing.get(self.policy, holders[:1]):
                own_size, _, own_mark = self.copies[node].pop(item)
                self.copies[node][item] = own_size, now, own_mark
            return True, 0
        inserting = near if self.policy == "multi-lru-all" else near[:1]
        if self.policy == "qlru-delta":
            inserting = [node for node, coin in zip(near, coins, strict=False) if coin < self.q]
        if self.policy == "gec-ttl":
            inserting = [node for node in inserting if luck < self._spared(node, item, mark)]
        inserting = [node for node in inserting if size <= self.rooms[node]]
        for node in inserting:
            self.copies[node][item] = size, now, mark
            while self.held(node) > self.rooms[node]:
                self.copies[node].popitem(last=False)
        return False, len(inserting)

    def held(self, node):
        return sum(size for size, _, _ in self.copies[node].values())

    def _spared(self, node, item, mark):
        rivals = [(other, copies[item][2]) for other, copies in enumerate(self.copies) if item in copies]
        gaps = [max(0.0, self.distance[node, other] - mark - theirs) for other, theirs in rivals]
        return math.prod(1 - math.exp(-self.decay * gap) if gap else 0.0 for gap in gaps)
