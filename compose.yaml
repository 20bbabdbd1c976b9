# Three nodes on one machine, with mutual TLS between them and a password for clients.
#
#   docker compose up --build --wait
#   docker compose exec a cat /etc/dolmen/admin.password
#
# The user is admin, and the nodes are at http://127.0.0.1:8881, 8882 and 8883.

x-confined: &confined
  build: .
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *confined
  environment:
    DOLMEN_PEERS: a,b,c
    DOLMEN_CLUSTER_KEY: /etc/dolmen/cluster.key
    DOLMEN_ADMIN_PASSWORD_FILE: /etc/dolmen/admin.password
  depends_on:
    keys: { condition: service_completed_successfully }
  # A node takes half of this. With no limit, each would take half of the machine's.
  mem_limit: 2g
  ulimits: { nofile: 65536 }
  restart: unless-stopped
  # Running queries get 30 seconds.
  stop_grace_period: 60s
  healthcheck:
    test: [CMD, curl, --fail, --silent, "http://127.0.0.1:8888/status/health"]
    interval: 5s
    start_period: 60s

services:
  # Makes the key and the password at the first start.
  keys:
    <<: *confined
    network_mode: none
    volumes: ["keys:/etc/dolmen"]
    entrypoint: [sh, -ec]
    command:
      - |
        umask 077
        [ -s /etc/dolmen/cluster.key ] || dolmen keygen /etc/dolmen/cluster.key
        [ -s /etc/dolmen/admin.password ] || head -c 18 /dev/urandom | base64 >/etc/dolmen/admin.password
  # The ports are on loopback, as passwords cross them in the clear until the nodes are given a certificate.
  a:
    <<: *node
    ports: ["127.0.0.1:8881:8888"]
    volumes: ["a-data:/var/lib/dolmen", "keys:/etc/dolmen:ro"]
  b:
    <<: *node
    ports: ["127.0.0.1:8882:8888"]
    volumes: ["b-data:/var/lib/dolmen", "keys:/etc/dolmen:ro"]
  c:
    <<: *node
    ports: ["127.0.0.1:8883:8888"]
    volumes: ["c-data:/var/lib/dolmen", "keys:/etc/dolmen:ro"]

volumes:
  keys:
  a-data:
  b-data:
  c-data:
