# The whole service on one machine. docs/how-to/serve.md has the steps; there is no default password.
name: phantomfit

x-environment: &environment
  PHANTOMFIT_DATABASE_URL: postgresql://postgres:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/phantomfit
  PHANTOMFIT_BROKER_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0
  PHANTOMFIT_LEASE_SECONDS: ${PHANTOMFIT_LEASE_SECONDS:-60}

x-confined: &confined
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  logging:
    driver: json-file
    options: {max-size: 20m, max-file: "5"}

x-phantomfit: &phantomfit
  <<: *confined
  build: .
  init: true
  environment: *environment
  volumes: ["cache:/cache"]
  stop_grace_period: 40s
  depends_on:
    migrate: {condition: service_completed_successfully}
    redis: {condition: service_healthy}

services:
  postgres:
    <<: *confined
    image: postgres:16-bookworm
    user: postgres
    environment:
      POSTGRES_DB: phantomfit
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    command: [postgres, -c, max_connections=300]
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP: while it first sets itself up, the image listens on its Unix socket only.
      test: [CMD, pg_isready, --host=127.0.0.1, --port=5432, --username=postgres]
      interval: 5s
      retries: 12

  # Holds nothing that the database does not, so it has no volume.
  redis:
    <<: *confined
    image: redis:7.2-bookworm
    user: redis
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    command:
      - sh
      - -c
      - |
        exec redis-server - <<EOF
        bind 0.0.0.0
        port 6379
        save ""
        requirepass $$REDISCLI_AUTH
        EOF
    healthcheck:
      test: [CMD-SHELL, "redis-cli -p 6379 ping | grep -q PONG"]
      interval: 5s
      retries: 12

  migrate:
    <<: *phantomfit
    command: [phantomfit, db, upgrade]
    restart: "no"
    depends_on:
      postgres: {condition: service_healthy}

  api:
    <<: *phantomfit
    command: [phantomfit, serve, --host, 0.0.0.0, --port, "8000"]
    ports: ["127.0.0.1:${PHANTOMFIT_PORT:-8000}:8000"]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.build_opener(r.ProxyHandler({})).open("http://127.0.0.1:8000/readyz")
      interval: 15s
      timeout: 15s
      start_period: 60s

  worker:
    <<: *phantomfit
    command: [phantomfit, worker]
    deploy:
      replicas: 2
    healthcheck:
      test: [CMD, phantomfit, worker, --check]
      interval: 60s
      timeout: 30s
      start_period: 60s

volumes:
  database:
  cache:
