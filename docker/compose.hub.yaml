# Runs FOLDER/hub.toml in place of the demo:
#   HUB_CONFIG=/FOLDER docker compose -f docker/compose.yaml -f docker/compose.hub.yaml up -d
# Its [management] needs listen = "0.0.0.0:8080" and state_dir = "/var/lib/gsehub".
services:
  hub:
    command: [run, -c, /etc/gsehub/hub.toml]
    user: "0:0"
    cap_add:
      # For devices and their memory.
      - NET_ADMIN
      - NET_RAW
      - IPC_LOCK
      # To hand the state to the management plane, shut that in, and end it.
      - CHOWN
      - DAC_OVERRIDE
      - SETGID
      - SETUID
      - SYS_CHROOT
      - KILL
    devices:
      - /dev/net/tun
      # - /dev/vfio # for NICs bound to vfio-pci
    volumes:
      - ${HUB_CONFIG:?set it to the full path of the folder with hub.toml}:/etc/gsehub:ro
      - state:/var/lib/gsehub

volumes:
  state:
