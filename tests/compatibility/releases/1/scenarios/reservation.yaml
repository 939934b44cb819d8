# A bursty flow reserves rates under fair queueing, and is never late although the links are full.
version: 1
topology: line:3,delay=2ms,bandwidth=10Mbps
reservations: {scheduler: wfq, node_delay: 3ms}
flows:
  - {name: control, from: r0, to: r2, rate: 500kbps, size: 500, burst: 4500B, deadline: 40ms, start: 1s}
  - {name: bulk, from: r0, to: r2, rate: 12Mbps, size: 1500}
duration: 3s
