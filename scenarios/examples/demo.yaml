# Four flows across the Abilene backbone, on thin links, while the one from Denver to Sunnyvale fails.
# The shortest way round is by Seattle, and has no room for both videos. So the robot takes it,
# since no other way meets its bound, and the match takes the long way by Houston.
version: 2
topology: topohub:topozoo/Abilene
link_defaults: {jitter: 0.5ms, bandwidth: 5Mbps}
policies:
  control: {delay: 22ms, jitter: 15ms, loss: 1%, priority: 6}
  video: {delay: 60ms, jitter: 30ms, loss: 1%, priority: 4}
flows:
  - {name: match, from: Denver, to: Sunnyvale, policy: video, rate: 2.5Mbps, size: 1400}
  - {name: robot, from: Denver, to: Sunnyvale, policy: control, rate: 200kbps, size: 200}
  - {name: news, from: Kansas City, to: Seattle, policy: video, rate: 2.5Mbps, size: 1400}
  - {name: bulk, from: Denver, to: Seattle, rate: 2Mbps, size: 1400}
events:
  - {at: 3s, link_down: [Denver, Sunnyvale]}
  - {at: 7s, link_up: [Denver, Sunnyvale]}
controller: {probe_interval: 200ms}  # at the default, probes keep a slow core busy
duration: 10s
seed: 1
expect:
  - {flow: match, compliant: true, max_outage: 250ms}
  - {flow: robot, compliant: true, max_outage: 250ms}
  - {flow: news, compliant: true, max_outage: 250ms}
