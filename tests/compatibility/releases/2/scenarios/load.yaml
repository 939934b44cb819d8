# Three rooms share two paths, bulk traffic fills one of them, and a fourth room sends too much.
version: 2
topology:
  - {src: a, dst: b, delay: 5ms, bandwidth: 12Mbps}
  - {src: b, dst: d, delay: 5ms, bandwidth: 12Mbps}
  - {src: a, dst: c, delay: 9ms, bandwidth: 12Mbps, cost: 2}
  - {src: c, dst: d, delay: 9ms, bandwidth: 12Mbps, cost: 2}
flows:
  - {name: room1, from: a, to: d, policy: telepresence}
  - {name: room2, from: a, to: d, policy: telepresence}
  - {name: room3, from: a, to: d, policy: telepresence}
  - {name: greedy, from: a, to: d, policy: telepresence, rate: 9Mbps}
  - {name: bulk, from: a, to: d, rate: 4Mbps, size: 1400}
duration: 3s
expect:
  - {flow: "room*", compliant: true, max_loss: 0%}
  - {flow: greedy, compliant: false}
