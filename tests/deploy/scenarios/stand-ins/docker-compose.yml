# In place of docker-jitsi-meet's: its Prosody, with the same network and plugin folder.
services:
  prosody:
    image: jitsi-prosody
    pull_policy: never
    read_only: true
    tmpfs: [/tmp]
    environment: [ENABLE_JAAS_COMPONENTS, GLOBAL_CONFIG, JWT_ACCEPTED_AUDIENCES, JWT_APP_ID]
    ports: ["127.0.0.1:5280:5280"]
    volumes:
      - ${CONFIG}/prosody/prosody-plugins-custom:/prosody-plugins-custom:Z
    networks: [meet.jitsi]

networks:
  meet.jitsi:
