# docker compose up --detach
# docker compose exec server charms-server invite --role host
services:
  server:
    build: {context: ., dockerfile: Containerfile}
    # The server must see each peer's own address and port, which published ports may hide.
    network_mode: host
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    ulimits: {core: 0}
    # Any flag can be a variable.
    environment:
      CHARMS_LOG_LEVEL: info
      # CHARMS_PUBLIC_IP: 192.0.2.1
      # CHARMS_PUBLIC_NAME: charms.example.org
    volumes:
      - data:/data
      # The authorities that ACME, webhooks and PostgreSQL over TLS are checked against.
      - /etc/ssl/certs:/etc/ssl/certs:ro

volumes:
  data:
