# Voice, video and gaming across the Abilene backbone, while a link that all three use fails.
version: 1
topology: topohub:topozoo/Abilene
link_defaults: {jitter: 0.5ms, bandwidth: 1Gbps}
flows:
  - {name: voice, from: New York, to: Seattle, policy: voip}
  - {name: video, from: Chicago, to: Sunnyvale, policy: conferencing}
  - {name: game, from: Kansas City, to: New York, policy: gaming, rate: 1Mbps}
events:
  - {at: 3s, link_down: [Kansas City, Indianapolis]}
  - {at: 6s, link_up: [Kansas City, Indianapolis]}
controller: {probe_interval: 200ms}  # at the default, probes keep a slow core busy
duration: 10s
seed: 1
expect:
  - {flow: voice, compliant: true, max_outage: 250ms}
  - {flow: video, compliant: true, max_outage: 250ms}
  - {flow: game, compliant: true, max_outage: 250ms}
