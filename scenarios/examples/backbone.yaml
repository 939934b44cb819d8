# Three classes of traffic between random pairs of Geant2010's routers, while a random link fails.
# `qroute sweep` compares planners on it, at several loads.
version: 2
topology: topohub:topozoo/Geant2010
link_defaults: {bandwidth: 20Mbps}
policies:
  control: {delay: 30ms, jitter: 15ms, loss: 1%, priority: 6}
  video: {delay: 60ms, jitter: 30ms, loss: 1%, priority: 4}
demands:
  matrix: gravity
  pairs: 20
  load: 60%
  classes:
    - {policy: control, share: 10%, size: 400}
    - {policy: video, share: 70%, size: 1400}
    - {share: 20%, size: 1400}
events:
  - {at: 1s, fail_links: 1}
controller: {probe_interval: 200ms}
duration: 3s
strict: false
