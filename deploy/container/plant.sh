# Usage: sh plant.sh SCENARIO
# Writes the controller's configuration, which holds no model, and only then starts the plant.
set -eu

config=/etc/controller-service/controller.toml
history=/var/lib/controller-service/$(basename -- "$1" .toml)

plc-sim config --history "$history" -- "$1" > "$config.new"
# The user's browser opens this address, so it takes the published port.
sed -i "s|^simulator_url = .*|simulator_url = \"http://127.0.0.1:$PLC_PORT/\"|" "$config.new"
mv "$config.new" "$config"
exec plc-sim plant -- "$1"
