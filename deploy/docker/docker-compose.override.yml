# Put this beside docker-jitsi-meet's docker-compose.yml (stable-10655 or later), and set ROOMKEY_API_TOKEN in its .env.
services:
  roomkey:
    image: roomkey
    # The image is the one that you built. In a public registry, that name is somebody else's.
    pull_policy: never
    restart: ${RESTART_POLICY:-unless-stopped}
    read_only: true
    cap_drop: [ALL]
    environment:
      - ROOMKEY_API_TOKEN=${ROOMKEY_API_TOKEN:?set it in .env to the output of openssl rand -hex 32}
      - ROOMKEY_CONFIG
      - AUTH_TYPE
      - ENABLE_GUESTS
      - ENABLE_JAAS_COMPONENTS
      - GLOBAL_CONFIG
      - JWT_ACCEPTED_AUDIENCES
      - JWT_ACCEPTED_ISSUERS
      - JWT_ALLOW_EMPTY
      - JWT_APP_ID
      - JWT_APP_SECRET
      - JWT_APP_SECRET_FILE
      - JWT_ASAP_KEYSERVER
      - JWT_ENABLE_DOMAIN_VERIFICATION
      - JWT_SIGN_TYPE
      - PROSODY_AUTH_TYPE
      - PROSODY_GUEST_AUTH_TYPE
      - PUBLIC_URL
      - XMPP_CONFIGURATION
      - XMPP_DOMAIN
      - XMPP_GUEST_DOMAIN
      - XMPP_MUC_DOMAIN
    ports:
      # The inspector, for this machine alone.
      - 127.0.0.1:${ROOMKEY_PORT:-8017}:8017
    volumes:
      - roomkey-data:/data
      # For the files that ROOMKEY_CONFIG and JWT_APP_SECRET_FILE name.
      - ${CONFIG}/roomkey:/config:ro,Z
    networks:
      - meet.jitsi

  # Writes the shim that matches the image, and exits.
  roomkey-shim:
    image: roomkey
    pull_policy: never
    command: [shim, /shim]
    network_mode: none
    volumes:
      - roomkey-shim:/shim

  prosody:
    # No depends_on: with each new roomkey image, Compose would recreate Prosody too, and end its meetings.
    environment:
      - GLOBAL_CONFIG=${GLOBAL_CONFIG:-}\nroomkey_url="http://roomkey:8017"\nroomkey_api_token="${ROOMKEY_API_TOKEN}"
    # The image's plugin_paths is fixed and starts with /prosody-plugins-custom. In there, Prosody looks for any module's
    # files under share/lua/5.4, and before that in a folder named after the module, which puts the shim ahead of a
    # patched copy too. No plugin of yours is hidden.
    volumes:
      - roomkey-shim:/prosody-plugins-custom/share/lua/5.4:ro
      - roomkey-shim:/prosody-plugins-custom/mod_auth_token:ro
      - roomkey-shim:/prosody-plugins-custom/mod_token_verification:ro

volumes:
  roomkey-data:
  roomkey-shim:
