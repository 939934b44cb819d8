# Seeds differ in their number of calls, so a sweep has figures with an interval and without one.
version: 2
topology: line:2
flows:
  - {name: call, from: r0, to: r1, policy: voip, arrivals: 4/s, holding: 1s}
duration: 1s
