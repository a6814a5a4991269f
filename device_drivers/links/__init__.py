"""Ways to reach a device: serial, Bluetooth SPP and BLE."""
