"""Bluetooth links through BlueZ: SPP and BLE. Drivers enter by `host.BluetoothHost`."""
