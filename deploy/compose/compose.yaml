# Alerta, reachable only through the gateway. docs/operations/deploying.md has the commands.
name: scopegate

services:
  scopegate:
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    environment:
      ALERTA_SECRET_KEY: ${ALERTA_SECRET_KEY:?put a random value into .env}
    ports: ["127.0.0.1:8080:8080"]
    networks: [front, alerta]
    volumes:
      # The folder, because a file that is mounted by itself does not follow an editor's save.
      - ./gateway:/etc/scopegate:ro
      - gateway:/var/lib/scopegate
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s
    restart: unless-stopped
    depends_on: [alerta]

  alerta:
    image: alerta/alerta-web:9.1.0
    environment:
      SECRET_KEY: ${ALERTA_SECRET_KEY:?put a random value into .env}
      DATABASE_URL: postgres://alerta:${POSTGRES_PASSWORD:?put a random value into .env}@postgres:5432/alerta
      # With these three, the image makes the key with which it runs Alerta's housekeeping.
      AUTH_REQUIRED: "True"
      ADMIN_USERS: admin@alerta.example
      ADMIN_PASSWORD: ${ALERTA_ADMIN_PASSWORD:?put a random value into .env}
    volumes: ["./alertad.conf:/app/alertad.conf:ro"]
    networks: [alerta, database]
    restart: unless-stopped
    depends_on:
      postgres: {condition: service_healthy}

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: alerta
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?put a random value into .env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    networks: [database]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, alerta]
      interval: 2s
      retries: 30
    restart: unless-stopped

networks:
  front:
  alerta: {internal: true}
  database: {internal: true}

volumes:
  gateway:
  postgres:
