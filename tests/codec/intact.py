"""The yardstick for filtered and shared words: what a repair costs without them. It uses no planner."""

from functools import cache


def cost_with_intact_helpers(profile, lost, away):
    """The least sub-chunks if only intact racks send words and none is shared, over every order of racks."""
    size, layers = profile.nodes_per_rack, profile.subpacketization

    @cache
    def least(lost):
        left = [len(set(profile.shards_of(rack)) - lost - set(away)) for rack in range(profile.racks)]

        def decode(host, shards):
            wanted, sent = profile.k - left[host], 0
            for count in sorted(left[:host] + left[host + 1 :], reverse=True):
                sent += min(count, wanted, shards)
                wanted -= min(count, wanted)
            return sent * layers

        def word(index):
            racks = profile.data_racks + (index >= size - profile.k % size)
            if left.count(size) >= racks + profile.slices - 1:
                return (racks + profile.slices - 1) * layers // profile.slices
            return racks * layers if left.count(size) >= racks else float("inf")

        costs = []
        for host in {profile.rack_of(shard) for shard in lost}:
            own = lost.intersection(profile.shards_of(host))
            alone = min(decode(host, len(own)), sum(map(word, range(size - left[host]))))
            costs += [alone + least(lost - own), decode(host, len(lost)) + (len(lost) - len(own)) * layers]
        return min(costs, default=0)

    return least(frozenset(lost))
