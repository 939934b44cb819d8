"""A load balancer for the program `ecmp`, which moves flows off a port that is nearly full."""

import asyncio
import math
from collections import defaultdict

import qroute

BUCKETS = 16  # for each next hop; the router hashes each flow into one
FIRST_GROUP = 2000  # above the numbers of the groups that are there already


@qroute.register_controller("balance")
async def balance(net):
    """Watch each group of next hops that has more than one."""
    balancers = []
    for router in net.routers:
        switch, groups = net.switch(router), defaultdict(list)
        for entry in await switch.entries("next_hops"):
            groups[entry.match["meta.group"]].append(entry.params["port"])
        for group, ports in groups.items():
            if len(ports) > 1:
                balancers.append(even_out(net, switch, group, ports))
    await asyncio.gather(*balancers)


async def even_out(net, switch, old_group, ports):
    """First make a group that spreads flows just as the old one does, but in smaller parts."""
    group, buckets = FIRST_GROUP + old_group, [port for port in ports for _ in range(BUCKETS)]

    async def point(write, bucket, port):
        buckets[bucket] = port
        await write("next_hops", {"group": group, "member": bucket}, "to_port", {"port": port})

    await asyncio.gather(*(point(switch.insert, *each) for each in enumerate(buckets)))
    finer = {"group": group, "size": len(buckets)}
    for route in await switch.entries("routes"):
        if route.params.get("group") == old_group:
            await switch.modify("routes", route.match, "to_group", finer)

    async def sent_mbit():
        counts = await asyncio.gather(*(switch.counter("sent", port) for port in ports))
        return {port: count.bytes * 8e-6 for port, count in zip(ports, counts, strict=True)}

    edges = net.graph[switch.name].values()
    mbps = {port: edge["bandwidth_mbps"] for edge in edges for port in edge["ports"]}
    while True:
        before, since = await sent_mbit(), net.time
        await net.sleep(net.options.get("every", "100ms"))
        after, seconds = await sent_mbit(), net.time - since
        load = {port: (after[port] - before[port]) / seconds / mbps[port] for port in ports}
        hot, cold = max(load, key=load.get), min(load, key=load.get)
        if load[hot] > 0.95 and load[cold] < 0.7 * load[hot]:
            own = [bucket for bucket, port in enumerate(buckets) if port == hot]
            moved = net.random.sample(own, math.ceil(len(own) / 2))
            await asyncio.gather(*(point(switch.modify, bucket, cold) for bucket in moved))
            net.record("buckets moved", len(moved))
