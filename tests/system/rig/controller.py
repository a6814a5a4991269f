"""Virtual Bluetooth 4.0 controllers, classic and LE, that hear each other.

Each speaks HCI to its host: the guest's kernel for the gateway's adapter, and Bumble for a
wearable. All above HCI is theirs. Only what those hosts use is here; any other command succeeds
and does nothing. Keys are compared, but nothing is encrypted.
"""

import asyncio
import os
import struct
from dataclasses import dataclass

from bumble import hci

PAGE_TIMEOUT, AUTHENTICATION_FAILURE, KEY_MISSING = 0x04, 0x05, 0x06
UNKNOWN_CONNECTION, SUPERVISION_TIMEOUT, ENDED_BY_LOCAL_HOST = 0x02, 0x08, 0x16
RSSI = struct.pack("b", -55)
MODULE_CLASS = b"\x00\x1f\x00"  # "uncategorised", as serial modules call themselves
LE_PARAMETERS = struct.pack("<HHH", 40, 0, 400)
# Encryption, inquiry results with RSSI, LE, and LE beside classic. No Secure Simple Pairing, so
# classic devices pair by PIN.
FEATURES = sum(1 << bit for bit in (2, 30, 38, 49)).to_bytes(8, "little")
_LISTED_COMMANDS = (
    hci.HCI_READ_LOCAL_VERSION_INFORMATION_COMMAND,
    hci.HCI_READ_LOCAL_SUPPORTED_FEATURES_COMMAND,
    hci.HCI_READ_BUFFER_SIZE_COMMAND,
    hci.HCI_LE_READ_BUFFER_SIZE_COMMAND,
    hci.HCI_LE_READ_LOCAL_SUPPORTED_FEATURES_COMMAND,
)
FIXED_ANSWERS = {
    "read_local_version_information": struct.pack("<BHBHH", 6, 0, 6, 0xFFFF, 0),
    "read_local_supported_commands": sum(
        hci.HCI_SUPPORTED_COMMANDS_MASKS[each] for each in _LISTED_COMMANDS
    ).to_bytes(64, "little"),
    "read_local_supported_features": FEATURES,
    "read_buffer_size": struct.pack("<HBHH", 1021, 0, 16, 0),
    "read_class_of_device": bytes(3),
    "read_local_name": bytes(248),
    "read_voice_setting": bytes(2),
    "read_number_of_supported_iac": b"\x01",
    "read_current_iac_lap": b"\x01\x33\x8b\x9e",
    "read_page_scan_activity": struct.pack("<HH", 0x800, 0x12),
    "read_page_scan_type": b"\x00",
    "le_read_buffer_size": struct.pack("<HB", 251, 16),
    "le_read_local_supported_features": b"\x01" + bytes(7),
    "le_read_supported_states": b"\xff" * 5 + b"\x03\x00\x00",
    "le_read_advertising_physical_channel_tx_power": b"\x00",
}


@dataclass(eq=False)
class LinkEnd:
    owner: "Controller"
    handle: bytes
    far: "LinkEnd" = None
    mute: bool = False  # up, but carries no data
    offered_key: bytes | None = None


class Air:
    def __init__(self):
        self.controllers = []

    def at(self, address):
        return next((each for each in self.controllers if each.address == address), None)

    async def carry_advertisements(self):
        while True:
            await asyncio.sleep(0.1)
            for advertiser in self.controllers:
                for listener in self.controllers:
                    if advertiser.advertising and listener is not advertiser:
                        listener.hear(advertiser)


class Controller:
    def __init__(self, air, address, pin=None):
        self.address = bytes.fromhex(address.replace(":", ""))[::-1]
        self.pin = pin  # a module such as the HC-05 checks it by itself
        self.frozen = False
        self.links = {}
        self._air = air
        self._host = None
        self._handles = 0
        self._link_key = os.urandom(16)
        self._opcode = b""
        self.reset()
        air.controllers.append(self)

    def set_packet_sink(self, host):
        self._host = host

    def reset(self):
        self.drop_links(tell_host=False)
        self.advertising, self._advertisement, self._advertises_random = False, b"", False
        self._random_address, self._name = bytes(6), b""
        self._scanning, self._scans_actively, self._heard = False, False, set()
        self._calling = self._inquiry = None
        self._scan_enable = 0

    def drop_links(self, tell_host=True):
        """As when a wearer walks out of range."""
        for end in list(self.links.values()):
            _part(end, SUPERVISION_TIMEOUT if tell_host else None, SUPERVISION_TIMEOUT)

    def mute_links(self):
        for end in self.links.values():
            end.mute = end.far.mute = True

    def on_packet(self, packet):
        if self.frozen:
            return
        if packet[0] == hci.HCI_ACL_DATA_PACKET:
            self._forward(packet)
            return
        self._opcode = packet[1:3]
        name = hci.HCI_Command.command_name(int.from_bytes(self._opcode, "little"))
        name = name.lower().removeprefix("hci_").removesuffix("_command")
        if handler := getattr(self, f"_on_{name}", None):
            handler(packet[4:])
        else:
            self._complete(FIXED_ANSWERS.get(name, b""))

    def send(self, packet, delay_s=0):
        if self._host is None or self.frozen:
            return
        loop = asyncio.get_running_loop()
        if delay_s:
            loop.call_later(delay_s, self.send, packet)
        else:
            loop.call_soon(self._host.on_packet, packet)

    def event(self, code, *parts, delay_s=0):
        body = b"".join(bytes([part]) if isinstance(part, int) else part for part in parts)
        self.send(bytes([hci.HCI_EVENT_PACKET, code, len(body)]) + body, delay_s)

    def le_event(self, *parts, delay_s=0):
        self.event(hci.HCI_LE_META_EVENT, *parts, delay_s=delay_s)

    def _complete(self, result=b""):
        self.event(hci.HCI_COMMAND_COMPLETE_EVENT, 1, self._opcode, 0, result)

    def _pending(self, status=0):
        self.event(hci.HCI_COMMAND_STATUS_EVENT, status, 1, self._opcode)

    def _pending_on_link(self, parameters):
        end = self.links.get(parameters[:2])
        self._pending(0 if end else UNKNOWN_CONNECTION)
        return end

    def _link_to(self, address):
        return next((end for end in self.links.values() if end.far.owner.address == address), None)

    def _join(self, peer):
        ends = []
        for owner in (self, peer):
            owner._handles = owner._handles % 0xEFF + 1
            ends.append(LinkEnd(owner, struct.pack("<H", owner._handles)))
            owner.links[ends[-1].handle] = ends[-1]
        ends[0].far, ends[1].far = ends[1], ends[0]
        return ends

    def _forward(self, packet):
        handle = bytes([packet[1], packet[2] & 0x0F])
        if (end := self.links.get(handle)) is None:
            return
        self.event(hci.HCI_NUMBER_OF_COMPLETED_PACKETS_EVENT, 1, handle, b"\x01\x00")
        if not end.mute:
            boundary = 0x10 if packet[2] & 0x30 == 0x10 else 0x20  # continuation, or start
            low, high = end.far.handle
            end.far.owner.send(bytes([packet[0], low, high | boundary]) + packet[3:])

    # Both transports

    def _on_reset(self, _):
        self.reset()
        self._complete()

    def _on_read_bd_addr(self, _):
        self._complete(self.address)

    def _on_disconnect(self, parameters):
        if end := self._pending_on_link(parameters):
            _part(end, ENDED_BY_LOCAL_HOST, parameters[2])

    # LE

    def hear(self, advertiser):
        identity = advertiser._le_identity()
        if self._calling == identity:
            self._calling, advertiser.advertising = None, False
            own, far = self._join(advertiser)
            for end, role, peer in ((own, 0, identity), (far, 1, b"\x00" + self.address)):
                end.owner.le_event(
                    hci.HCI_LE_CONNECTION_COMPLETE_EVENT,
                    0,
                    end.handle,
                    role,
                    peer,
                    LE_PARAMETERS,
                    0,
                )
        elif self._scanning and identity not in self._heard:
            self._heard.add(identity)
            report = (hci.HCI_LE_ADVERTISING_REPORT_EVENT, 1)
            self.le_event(*report, 0, identity, advertiser._advertisement, RSSI)
            if self._scans_actively:
                self.le_event(*report, 4, identity, 0, RSSI)  # an empty scan response

    def _le_identity(self):
        if self._advertises_random:
            return b"\x01" + self._random_address
        return b"\x00" + self.address

    def _on_le_set_random_address(self, parameters):
        self._random_address = parameters
        self._complete()

    def _on_le_set_advertising_parameters(self, parameters):
        self._advertises_random = bool(parameters[5])
        self._complete()

    def _on_le_set_advertising_data(self, parameters):
        self._advertisement = parameters[: 1 + parameters[0]]
        self._complete()

    def _on_le_set_advertising_enable(self, parameters):
        self.advertising = bool(parameters[0])
        self._complete()

    def _on_le_set_scan_parameters(self, parameters):
        self._scans_actively = bool(parameters[0])
        self._complete()

    def _on_le_set_scan_enable(self, parameters):
        self._scanning, self._heard = bool(parameters[0]), set()
        self._complete()

    def _on_le_create_connection(self, parameters):
        self._calling = parameters[5:12]
        self._pending()

    def _on_le_create_connection_cancel(self, _):
        self._complete()
        peer, self._calling = self._calling, None
        if peer:
            self.le_event(
                hci.HCI_LE_CONNECTION_COMPLETE_EVENT, UNKNOWN_CONNECTION, bytes(3), peer, bytes(7)
            )

    def _on_le_connection_update(self, parameters):
        if end := self._pending_on_link(parameters):
            self.le_event(hci.HCI_LE_CONNECTION_UPDATE_COMPLETE_EVENT, 0, end.handle, LE_PARAMETERS)

    def _on_le_read_remote_features(self, parameters):
        if end := self._pending_on_link(parameters):
            # With an instant answer, bluetoothd 5.66 never signals that the device is connected.
            code = hci.HCI_LE_READ_REMOTE_FEATURES_COMPLETE_EVENT
            self.le_event(code, 0, end.handle, 1, bytes(7), delay_s=0.3)

    def _on_le_enable_encryption(self, parameters):
        if end := self._pending_on_link(parameters):
            end.offered_key = parameters[12:28]
            code = hci.HCI_LE_LONG_TERM_KEY_REQUEST_EVENT
            end.far.owner.le_event(code, end.far.handle, parameters[2:12])

    def _on_le_long_term_key_request_reply(self, parameters):
        self._complete(parameters[:2])
        if (end := self.links.get(parameters[:2])) is None:
            return
        if end.far.offered_key == parameters[2:]:
            _encrypt(end)
        else:
            end.far.owner.event(hci.HCI_ENCRYPTION_CHANGE_EVENT, KEY_MISSING, end.far.handle, 0)

    _on_le_long_term_key_request_negative_reply = _on_le_long_term_key_request_reply

    # Classic

    def _on_write_local_name(self, parameters):
        self._name = parameters.rstrip(b"\0")
        self._complete()

    def _on_write_scan_enable(self, parameters):
        self._scan_enable = parameters[0]
        self._complete()

    def _on_inquiry(self, parameters):
        self._pending()
        for peer in self._air.controllers:
            if peer is not self and peer._scan_enable & 1:
                name = (bytes([len(peer._name) + 1, 9]) + peer._name).ljust(240, b"\0")
                code = hci.HCI_EXTENDED_INQUIRY_RESULT_EVENT
                self.event(
                    code, 1, peer.address, 1, 0, MODULE_CLASS, bytes(2), RSSI, name, delay_s=0.2
                )
        self._inquiry = asyncio.get_running_loop().call_later(
            1.28 * parameters[3], self.event, hci.HCI_INQUIRY_COMPLETE_EVENT, 0
        )

    def _on_inquiry_cancel(self, _):
        if self._inquiry:
            self._inquiry.cancel()
        self._complete()

    def _on_create_connection(self, parameters):
        self._pending()
        peer = self._air.at(parameters[:6])
        if peer and peer._scan_enable & 2 and not peer.frozen:
            peer.event(hci.HCI_CONNECTION_REQUEST_EVENT, self.address, bytes(3), 1)
        else:
            code = hci.HCI_CONNECTION_COMPLETE_EVENT
            self.event(code, PAGE_TIMEOUT, bytes(2), parameters[:6], 1, 0, delay_s=1)

    def _on_accept_connection_request(self, parameters):
        self._pending()
        for end in self._join(self._air.at(parameters[:6])):
            code = hci.HCI_CONNECTION_COMPLETE_EVENT
            end.owner.event(code, 0, end.handle, end.far.owner.address, 1, 0)

    def _on_read_remote_supported_features(self, parameters):
        if end := self._pending_on_link(parameters):
            code = hci.HCI_READ_REMOTE_SUPPORTED_FEATURES_COMPLETE_EVENT
            self.event(code, 0, end.handle, FEATURES)

    def _on_read_clock_offset(self, parameters):
        if end := self._pending_on_link(parameters):
            self.event(hci.HCI_READ_CLOCK_OFFSET_COMPLETE_EVENT, 0, end.handle, bytes(2))

    def _on_remote_name_request(self, parameters):
        self._pending()
        peer = self._air.at(parameters[:6])
        status, name = (0, peer._name) if peer else (PAGE_TIMEOUT, b"")
        code = hci.HCI_REMOTE_NAME_REQUEST_COMPLETE_EVENT
        self.event(code, status, parameters[:6], name.ljust(248, b"\0"))

    def _on_authentication_requested(self, parameters):
        if end := self._pending_on_link(parameters):
            self.event(hci.HCI_LINK_KEY_REQUEST_EVENT, end.far.owner.address)

    def _on_link_key_request_reply(self, parameters):
        self._complete(parameters[:6])
        if end := self._link_to(parameters[:6]):
            status = 0 if parameters[6:] == end.far.owner._link_key else KEY_MISSING
            self.event(hci.HCI_AUTHENTICATION_COMPLETE_EVENT, status, end.handle)

    def _on_link_key_request_negative_reply(self, parameters):
        self._complete(parameters[:6])
        self.event(hci.HCI_PIN_CODE_REQUEST_EVENT, parameters[:6])

    def _on_pin_code_request_reply(self, parameters):
        self._complete(parameters[:6])
        if (end := self._link_to(parameters[:6])) is None:
            return
        peer = end.far.owner
        right = parameters[7:].rstrip(b"\0").decode() == peer.pin
        if right:
            self.event(hci.HCI_LINK_KEY_NOTIFICATION_EVENT, peer.address, peer._link_key, 0)
        status = 0 if right else AUTHENTICATION_FAILURE
        self.event(hci.HCI_AUTHENTICATION_COMPLETE_EVENT, status, end.handle)

    _on_pin_code_request_negative_reply = _on_pin_code_request_reply

    def _on_set_connection_encryption(self, parameters):
        if end := self._pending_on_link(parameters):
            _encrypt(end)


def _encrypt(end):
    for each in (end.far, end):
        each.owner.event(hci.HCI_ENCRYPTION_CHANGE_EVENT, 0, each.handle, 1)


def _part(end, own_reason, far_reason):
    for each, reason in ((end, own_reason), (end.far, far_reason)):
        del each.owner.links[each.handle]
        if reason is not None:
            each.owner.event(hci.HCI_DISCONNECTION_COMPLETE_EVENT, 0, each.handle, reason)
