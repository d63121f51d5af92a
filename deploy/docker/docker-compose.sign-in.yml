# Adds sign-in to docker-compose.override.yml. Put it and roomkey-sign-in.conf beside that, and in .env:
#   COMPOSE_FILE=docker-compose.yml:docker-compose.override.yml:docker-compose.sign-in.yml
services:
  roomkey:
    environment:
      # In ${CONFIG}/roomkey.
      - ROOMKEY_SIGN_IN_FILE=/config/sign-in.toml
      # The web container gets to the public routes alone.
      - ROOMKEY_KEYS_LISTEN=0.0.0.0:8018
      # For doctor.
      - ENABLE_AUTO_OWNER=${ENABLE_AUTO_OWNER:-1}

  web:
    environment:
      - TOKEN_AUTH_URL=${PUBLIC_URL:?set it in .env}/_sign-in/start?state={state}
    volumes:
      - ./roomkey-sign-in.conf:/config/nginx-custom/roomkey-sign-in.conf:ro,Z
