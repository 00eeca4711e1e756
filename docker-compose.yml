# PostgreSQL, a live workload, and pg_arrow following it into an S3 server.
#   docker compose up --build --detach
#   docker compose exec pg_arrow pg_arrow status s3://lakes/shop
#   docker compose down --volumes
name: pg_arrow

x-connection: &connection
  PGHOST: postgres
  PGUSER: postgres
  PGPASSWORD: ${POSTGRES_PASSWORD:-demo}
  PGDATABASE: shop

x-keys: &keys
  AWS_ACCESS_KEY_ID: ${S3_ACCESS_KEY:-demo}
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:-demo-secret}

services:
  postgres:
    image: postgres:17
    command: [postgres, -c, wal_level=logical]
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-demo}
      POSTGRES_DB: shop
    ports:
      - 127.0.0.1:${POSTGRES_PORT:-54320}:5432
    volumes:
      - data:/var/lib/postgresql/data
      - ./src/cli/demo/shop.sql:/docker-entrypoint-initdb.d/shop.sql:ro
    healthcheck:
      # Over TCP, because the image first runs shop.sql on a server that has only a Unix socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=postgres, --dbname=shop]
      interval: 2s
      retries: 60

  workload:
    image: postgres:17
    command: [psql, --command=CALL keep_trading()]
    environment: *connection
    init: true
    restart: unless-stopped
    depends_on:
      postgres:
        condition: service_healthy

  s3:
    image: chrislusf/seaweedfs:4.18
    command: [server, -s3, -dir=/data, -ip=s3, -ip.bind=0.0.0.0, -master.peers=none, -master.telemetry=false,
              -master.volumeSizeLimitMB=1024, -volume.max=100]
    environment: *keys
    ports:
      - 127.0.0.1:${S3_PORT:-8333}:8333
    volumes:
      - lake:/data
    healthcheck:
      # It also makes the bucket.
      test: [CMD-SHELL, "echo 's3.bucket.create -name lakes' | weed shell -master=s3:9333; wget -qO /dev/null http://s3:8888/buckets/lakes/ && wget -qO /dev/null http://s3:8333/status"]
      interval: 10s
      retries: 12

  pg_arrow:
    build: .
    command: [sync, "postgres://postgres@postgres/shop", "s3://lakes/shop", --follow]
    environment:
      <<: [*connection, *keys]
      AWS_ENDPOINT_URL: http://s3:8333
    restart: unless-stopped
    depends_on:
      postgres:
        condition: service_healthy
      s3:
        condition: service_healthy

volumes:
  data:
  lake:
