# Needs POSTGRES_PASSWORD and REDIS_PASSWORD, in the environment or in .env: see docs/operations.md.
name: voltreserve

x-voltreserve: &voltreserve
  build: .
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 20s
  environment:
    VOLTRESERVE_DATABASE_URL: postgresql://voltreserve:${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}@postgres:5432/voltreserve
    VOLTRESERVE_BROKER_URL: redis://:${REDIS_PASSWORD:?set REDIS_PASSWORD}@redis:6379/0
  depends_on:
    migrate:
      condition: service_completed_successfully
    redis:
      condition: service_healthy

services:
  api:
    <<: *voltreserve
    command: [voltreserve, serve, --host, 0.0.0.0, --port, "8000"]
    ports:
      - "${API_ADDRESS:-127.0.0.1:8000}:8000"
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/readyz', timeout=8)"
      interval: 10s
      timeout: 10s
      start_period: 30s

  worker:
    <<: *voltreserve
    # One solver process each, so that `--scale worker=N` uses N cores.
    command: [voltreserve, worker, --concurrency, "1"]
    healthcheck:
      test: [CMD, voltreserve, worker, --check]
      interval: 30s
      timeout: 15s
      start_period: 60s
    deploy:
      replicas: 2

  migrate:
    <<: *voltreserve
    command: [voltreserve, migrate]
    restart: "no"
    depends_on:
      postgres:
        condition: service_healthy

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: voltreserve
      POSTGRES_DB: voltreserve
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, because the image's first start answers on its socket before it is set up.
      test: [CMD, pg_isready, --host, 127.0.0.1, --port, "5432", --username, voltreserve]
      interval: 2s
      timeout: 5s
      retries: 30

  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --requirepass, "${REDIS_PASSWORD:?set REDIS_PASSWORD}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set REDIS_PASSWORD}
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD-SHELL, "redis-cli -p 6379 ping | grep -q PONG"]
      interval: 2s
      timeout: 5s
      retries: 30

volumes:
  postgres:
  redis:
