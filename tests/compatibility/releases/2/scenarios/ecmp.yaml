# Another P4 program in place of QROUTE: the example router, which needs no p4c.
# It spreads flows over both ways round the square. Its entries are fixed, so when a link fails,
# the flows that were on it lose every packet until it is back.
version: 2
program: ecmp
topology:
  - {src: a, dst: b, delay: 5ms}
  - {src: b, dst: d, delay: 5ms}
  - {src: a, dst: c, delay: 5ms}
  - {src: c, dst: d, delay: 5ms}
flows:
  - {name: one, from: a, to: d, rate: 200kbps}
  - {name: two, from: a, to: d, rate: 200kbps}
  - {name: three, from: a, to: d, rate: 200kbps}
  - {name: four, from: a, to: d, rate: 200kbps}
events:
  - {at: 1s, link_down: [b, d]}
  - {at: 1.5s, link_up: [b, d]}
duration: 3s
expect:
  - {flow: "*", max_delay: 15ms, max_loss: 20%}
