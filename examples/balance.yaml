# qroute sweep examples/balance.yaml --plugin examples/balance.py \
#     --set controller.name=none,balance --baseline controller.name=none --seeds 30
version: 2
topology:  # two leaves, and six spines between them
  [[a, s1], [a, s2], [a, s3], [a, s4], [a, s5], [a, s6],
   [b, s1], [b, s2], [b, s3], [b, s4], [b, s5], [b, s6]]
link_defaults: {delay: 1ms, bandwidth: 2Mbps}
hosts: [a, b]
program: ecmp
entries: shortest-paths
controller: {name: balance, options: {every: 100ms}}
flows:  # a link has room for one of these, and about four send at a time
  - {name: video, from: a, to: b, rate: 1.7Mbps, size: 1200, arrivals: 1/s, holding: 5s}
duration: 15s
