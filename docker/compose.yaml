# A Prefect server on PostgreSQL, and the study on a schedule. docs/scheduling.md explains the variables.
name: polar-sepsis

x-polar: &polar
  image: polar-sepsis
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  database:
    image: postgres:15-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_DB: prefect
      POSTGRES_PASSWORD: ${POLAR_DB_PASSWORD:?set POLAR_DB_PASSWORD}
    volumes:
      - database:/var/lib/postgresql/data
    networks: [inside]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, prefect]
      interval: 5s
      retries: 24

  prefect:
    <<: *polar
    entrypoint: [prefect]
    command: [server, start, --host, 0.0.0.0, --port, "4200"]
    environment:
      # In parts, so that the password may hold any character.
      PREFECT_SERVER_DATABASE_DRIVER: postgresql+asyncpg
      PREFECT_SERVER_DATABASE_HOST: database
      PREFECT_SERVER_DATABASE_PORT: "5432"
      PREFECT_SERVER_DATABASE_NAME: prefect
      PREFECT_SERVER_DATABASE_USER: prefect
      PREFECT_SERVER_DATABASE_PASSWORD: ${POLAR_DB_PASSWORD:?set POLAR_DB_PASSWORD}
      PREFECT_SERVER_API_AUTH_STRING: ${POLAR_UI_LOGIN:?set POLAR_UI_LOGIN to name:password}
      PREFECT_SERVER_UI_API_URL: /api
      PREFECT_SERVER_UI_STATIC_DIRECTORY: /tmp/ui
      PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT: "false"
    ports:
      - 127.0.0.1:4200:4200
    networks: [inside, published]
    depends_on:
      database:
        condition: service_healthy
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 5s
      retries: 60

  study:
    <<: *polar
    user: ${POLAR_USER:-1000:1000}
    command:
      - serve
      - /data
      - --out=/results
      - --cron=${POLAR_CRON:-0 2 * * 1}
      - --timezone=${POLAR_TIMEZONE:-UTC}
    environment:
      PREFECT_API_URL: http://prefect:4200/api
      PREFECT_API_AUTH_STRING: ${POLAR_UI_LOGIN:?set POLAR_UI_LOGIN to name:password}
    volumes:
      - type: bind
        source: ${POLAR_DATA:?set POLAR_DATA to the folder of MIMIC-III tables}
        target: /data
        read_only: true
      - type: bind
        source: ${POLAR_RESULTS:?set POLAR_RESULTS to a folder for the runs}
        target: /results
    networks: [inside]
    depends_on:
      prefect:
        condition: service_healthy

networks:
  # The one container that sees patient data has no route out.
  inside:
    internal: true
  published: {}

volumes:
  database: {}
