"""A learning switch, for the program `bridge`. It floods along a spanning tree."""

import networkx as nx

import qroute


@qroute.register_controller("learn")
async def learn(net):
    """Learn where each address is, and forget it when it falls silent or the tree changes."""
    ageing = net.options.get("ageing", "10s")
    learned = {router: {} for router in net.routers}  # the port of each MAC address

    async def forget(router, mac):
        if mac in learned[router]:
            port = learned[router].pop(mac)
            await net.switch(router).delete("destinations", {"mac": mac})
            await net.switch(router).delete("sources", {"mac": mac, "port": port})

    async def span():
        tree = nx.minimum_spanning_tree(net.graph.to_undirected(reciprocal=True), weight="cost")
        for router in net.routers:
            ports = [net.graph[router][neighbour]["port"] for neighbour in tree[router]]
            ports += [host.port for host in net.hosts.values() if host.router == router]
            await net.switch(router).set_multicast_group(1, ports)
            for mac in list(learned[router]):
                await forget(router, mac)

    await span()
    async for event in net.events():
        router, switch = event.router, net.switch(event.router)
        match event:
            case qroute.Digest(fields={"mac": mac, "port": port}):
                if learned[router].get(mac) != port:  # a switch reports it until it is told
                    await forget(router, mac)
                    learned[router][mac] = port
                    await switch.insert("sources", event.fields, "known", idle_timeout=ageing)
                    await switch.insert("destinations", {"mac": mac}, "forward", {"port": port})
            case qroute.IdleTimeout(match={"mac": mac}):
                await forget(router, mac)
            case qroute.Restart():
                learned[router].clear()
                await span()
            case qroute.Carrier():
                await span()
        net.record("addresses", sum(map(len, learned.values())))
