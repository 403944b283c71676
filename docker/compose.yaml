# A whole set-up on one machine, to try things out; see docs/start/containers.md. The passwords are examples.
# Services start in any order: each waits, or is restarted, until what it needs is there.
name: btrlog

x-environment: &environment
  BTRLOG_STORE: s3://wal/example?endpoint=http://s3:7070
  BTRLOG_LOG: main
  AWS_ACCESS_KEY_ID: example
  AWS_SECRET_ACCESS_KEY: example
  AWS_EC2_METADATA_DISABLED: "true"
  PGPASSWORD: example

x-btrlog: &btrlog
  image: localhost/btrlog
  environment: *environment
  restart: on-failure

x-postgres: &postgres
  image: localhost/btrlog-postgres
  environment: *environment

# The same command on each of three hosts, with a log of their own.
x-host: &host
  <<: *postgres
  command: [host, --failover, --log, hosts, --metrics, "0.0.0.0:8008"]
  restart: on-failure

services:
  s3:
    image: ${S3_IMAGE:-docker.io/versity/versitygw:v1.8.0}
    command: [--access, example, --secret, example, --port, ":7070", --quiet, posix, /buckets]
    volumes: [s3:/buckets/wal] # a directory is a bucket

  init:
    <<: *btrlog
    build:
      context: ..
      dockerfile: docker/Dockerfile
      target: btrlog
      args: &images
        GO_IMAGE: ${GO_IMAGE:-docker.io/library/golang:1.26}
        POSTGRES_IMAGE: ${POSTGRES_IMAGE:-docker.io/library/postgres:17}
    command: [init, --node, "node1:7400,node2:7400,node3:7400"]

  node1:
    <<: *btrlog
    command: [node, --listen, "0.0.0.0:7400", --member, "node1:7400", --dir, /data, --metrics, "0.0.0.0:9400"]
    volumes: [node1:/data]
  node2:
    <<: *btrlog
    command: [node, --listen, "0.0.0.0:7400", --member, "node2:7400", --dir, /data, --metrics, "0.0.0.0:9400"]
    volumes: [node2:/data]
  node3:
    <<: *btrlog
    command: [node, --listen, "0.0.0.0:7400", --member, "node3:7400", --dir, /data, --metrics, "0.0.0.0:9400"]
    volumes: [node3:/data]

  # A database that fails over by itself.
  db1:
    <<: *host
    hostname: db1
    environment:
      <<: *environment
      # Only for the first start. Later, a wrong log's name must not make another database.
      BTRLOG_CREATE: "${CREATE:-false}"
  db2: {<<: *host, hostname: db2}
  db3: {<<: *host, hostname: db3}

  haproxy:
    image: ${HAPROXY_IMAGE:-docker.io/library/haproxy:2.8}
    volumes: ["./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro,z"]
    ports: ["127.0.0.1:15000:5000", "127.0.0.1:15001:5001"]

  # Another database, with a sink and a replica.
  primary:
    <<: *postgres
    build:
      context: ..
      dockerfile: docker/Dockerfile
      target: postgres
      args: *images
    command: [primary]
    ports: ["127.0.0.1:15432:5432"]

  sink:
    <<: *btrlog
    command: [sink, -d, "host=primary,replica user=btrlog", --metrics, "0.0.0.0:9400"]

  follower:
    <<: *btrlog
    command: [follow, --wait-for-log, --listen, ":5433", --auth-file, /userlist.txt, --metrics, "0.0.0.0:9400"]
    volumes: ["./userlist.txt:/userlist.txt:ro,z"]

  replica:
    <<: *postgres
    command: [replica]
    volumes: [backups:/backups]
    ports: ["127.0.0.1:15433:5432"]

volumes:
  s3:
  node1:
  node2:
  node3:
  backups:
