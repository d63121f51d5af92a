# Put this beside docker-jitsi-meet's docker-compose.yml, and set ROOMKEY_API_TOKEN in its .env.
services:
  roomkey:
    image: roomkey
    restart: ${RESTART_POLICY:-unless-stopped}
    read_only: true
    cap_drop: [ALL]
    environment:
      - ROOMKEY_API_TOKEN=${ROOMKEY_API_TOKEN:?set it in .env to the output of openssl rand -hex 32}
      - JWT_ACCEPTED_AUDIENCES
      - JWT_ACCEPTED_ISSUERS
      - JWT_ALLOW_EMPTY
      - JWT_APP_ID
      - JWT_APP_SECRET
      - JWT_ASAP_KEYSERVER
      - JWT_ENABLE_DOMAIN_VERIFICATION
      - JWT_SIGN_TYPE
      - XMPP_DOMAIN
      - XMPP_MUC_DOMAIN
    volumes:
      - roomkey-data:/data
    networks:
      - meet.jitsi

  # Writes the shim that matches the image, and exits.
  roomkey-shim:
    image: roomkey
    command: [shim, /shim]
    network_mode: none
    volumes:
      - roomkey-shim:/shim

  prosody:
    depends_on:
      roomkey:
        condition: service_started
      roomkey-shim:
        condition: service_completed_successfully
    environment:
      - XMPP_CONFIGURATION=${XMPP_CONFIGURATION:-},roomkey_url="http://roomkey:8017",roomkey_api_token="${ROOMKEY_API_TOKEN}"
    # The image's plugin_paths is fixed and starts with /prosody-plugins-custom, where Prosody also looks in a folder
    # named after each module. Mounted there, the shim comes ahead of the stock modules and hides no plugin of yours.
    volumes:
      - roomkey-shim:/prosody-plugins-custom/mod_auth_token:ro
      - roomkey-shim:/prosody-plugins-custom/mod_token_verification:ro
      - roomkey-shim:/prosody-plugins-custom/mod_roomkey:ro

volumes:
  roomkey-data:
  roomkey-shim:
