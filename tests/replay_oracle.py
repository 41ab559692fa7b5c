"""The rules and the eviction orders in plain Python, with ordered dictionaries and queues for each node."""

import math
from collections import OrderedDict
from types import SimpleNamespace


class LRU:
    """`copies` has the oldest first. `victim` names the copy that must go, and `remove` takes any copy out."""

    def __init__(self, capacity):
        self.capacity, self.copies, self.held = capacity, OrderedDict(), 0

    def admits(self, size, has_sizes):
        return size <= self.capacity

    def hit(self, item):
        self.copies.move_to_end(item)

    def miss(self, item):
        pass

    def insert(self, item, copy):
        self.copies[item] = copy
        self.held += copy.size

    def victim(self):
        return next(iter(self.copies))

    def remove(self, item):
        self.held -= self.copies.pop(item).size


class FIFO(LRU):
    def hit(self, item):
        pass


class LFU(LRU):
    def hit(self, item):
        self.copies.move_to_end(item)
        self.copies[item].hits += 1

    def victim(self):
        return min(self.copies, key=lambda item: self.copies[item].hits)


class Belady(FIFO):
    def victim(self):
        return max(self.copies, key=lambda item: self.copies[item].next_use)


class Sieve(LRU):
    hand = None

    def hit(self, item):
        self.copies[item].hits = 1

    def victim(self):
        while True:
            self.hand = next(iter(self.copies)) if self.hand is None else self.hand
            if not self.copies[self.hand].hits:
                return self.hand
            self.copies[self.hand].hits = 0
            self.hand = self._newer(self.hand)

    def remove(self, item):
        if self.hand == item:
            self.hand = self._newer(item)
        super().remove(item)

    def _newer(self, item):
        queue = [*self.copies, None]
        return queue[queue.index(item) + 1]


class S3FIFO(LRU):
    """`ghosts` has the size of each. A round of eviction goes on in one queue until a copy leaves."""

    def __init__(self, capacity):
        super().__init__(capacity)
        self.small, self.main, self.ghosts, self.has_evicted, self.was_ghost = [], [], {}, False, False

    def admits(self, size, has_sizes):
        return size < self.capacity // 10 if has_sizes else size <= self.capacity

    def hit(self, item):
        self.copies[item].hits = min(3, self.copies[item].hits + 1)

    def miss(self, item):
        self.was_ghost = self.ghosts.pop(item, None) is not None

    def insert(self, item, copy):
        overflows = self._space(self.small) >= self.capacity // 10 and not self.has_evicted
        (self.main if self.was_ghost or overflows else self.small).append(item)
        super().insert(item, copy)

    def victim(self):
        self.has_evicted = True
        is_main_full = self._space(self.main) > self.capacity - self.capacity // 10
        queue = self.main if is_main_full or not self._space(self.small) else self.small
        while self._space(queue) and (copy := self.copies[queue[0]]).hits >= (2 if queue is self.small else 1):
            copy.hits = 0 if queue is self.small else copy.hits - 1
            self.main.append(queue.pop(0))
        if not self._space(queue):
            return self.victim()
        if queue is self.small:
            self.ghosts[queue[0]] = copy.size
            while 10 * sum(self.ghosts.values()) > 9 * self.capacity:
                del self.ghosts[next(iter(self.ghosts))]
        return queue[0]

    def remove(self, item):
        (self.small if item in self.small else self.main).remove(item)
        super().remove(item)

    def _space(self, queue):
        return sum(self.copies[item].size for item in queue)


ORDERS = {"lru": LRU, "fifo": FIFO, "lfu": LFU, "sieve": Sieve, "s3-fifo": S3FIFO, "belady": Belady}


class Caches:
    """`serve` gives whether a request hit, and how many copies it wrote. `holder` is then the nearest holder or -1."""

    def __init__(self, policy, capacities, *, evict="lru", q=0.1, ttl=math.inf, decay=math.inf, distance=None):
        self.policy, self.q, self.ttl, self.decay, self.distance = policy, q, ttl, decay, distance
        self.nodes = [ORDERS.get(policy, ORDERS[evict])(capacity) for capacity in capacities]

    def serve(self, item, near, *, size=None, now=0, coins=(), mark=0.0, threshold=0.0, next_use=None):
        size, has_sizes = (1, False) if size is None else (size, True)
        for cache in self.nodes * (self.ttl < math.inf):
            for dead in [other for other, copy in cache.copies.items() if now - copy.kept >= self.ttl]:
                cache.remove(dead)
        near = [node for node in near if self.nodes[node].capacity > 0]
        near = near[:1] if self.policy in ORDERS else near
        holders = [node for node in near if item in self.nodes[node].copies]
        self.holder = holders[0] if holders else -1
        refreshing, inserting = self.decide(item, near, holders, now, coins)
        if self.policy == "gec-ttl":
            inserting = [node for node in inserting if threshold < self._spared(node, item, mark)]
        for cache in (self.nodes[node] for node in refreshing):
            cache.copies[item].kept, cache.copies[item].next_use = now, next_use
            cache.hit(item)
        inserting = [self.nodes[node] for node in inserting if self.nodes[node].admits(size, has_sizes)]
        for cache in inserting:
            cache.miss(item)
            while cache.held + size > cache.capacity:
                cache.remove(cache.victim())
            cache.insert(item, SimpleNamespace(size=size, kept=now, written=now, mark=mark, hits=0, next_use=next_use))
        return bool(holders), len(inserting)

    def decide(self, item, near, holders, now, coins):
        """The nodes that refresh, and those that insert."""
        if holders:
            refreshing = {"multi-lru-all": holders, "qlru-delta": holders * (len(holders) == 1)}
            return refreshing.get(self.policy, holders[:1]), []
        if self.policy == "qlru-delta":
            return [], [node for node, coin in zip(near, coins, strict=False) if coin < self.q]
        return [], near if self.policy == "multi-lru-all" else near[:1]

    def rivals(self, node, item):
        """The distance and the copy of each other node that holds the item."""
        others = [(other, cache) for other, cache in enumerate(self.nodes) if other != node and item in cache.copies]
        return [(self.distance[node, other], cache.copies[item]) for other, cache in others]

    def _spared(self, node, item, mark):
        gaps = [max(0.0, distance - mark - copy.mark) for distance, copy in self.rivals(node, item)]
        return math.prod(1 - math.exp(-self.decay * gap) if gap else 0.0 for gap in gaps)
