# Machines that upgrade one at a time must agree on the ports and tunnels that this leaves open.
version: 1
mtu: 1400
policies:
  voip: {delay: 100ms}
controller: {probe_interval: 25ms}
protect: routers
switches:
  a:
    address: 127.0.1.1:9559
    device_id: 1
    hosts:
      ha: {ip: 10.0.1.1, mac: "02:00:00:00:01:01", gateway: 10.0.1.254, interface: qr-host}
  b:
    address: unix:b.sock
    vxlan: 127.0.2.1:4790
    device_id: 2
    hosts:
      hb: {port: 7, ip: 10.0.2.1, mac: "02:00:00:00:02:01", vxlan: 127.0.2.2, vni: 100}
  c: {address: 127.0.3.1:9559, device_id: 3}
