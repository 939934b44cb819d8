# For the network `a,b`.
version: 1
switches:
  a:
    address: unix:a.sock
    device_id: 1
    ports: {b: 1}
    hosts:
      h1: {port: 2, ip: 10.0.1.1, mac: "02:00:00:00:01:01"}
  b: {address: "unix:b.sock", device_id: 2, ports: {a: [1]}}
