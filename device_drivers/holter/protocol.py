"""The docked patch's messages. An answer's code is its request's + ANSWER."""

import struct

IDENTIFY, CONFIGURE, DESCRIBE, READ, RELEASE, ANSWER = 0x10, 0x11, 0x12, 0x13, 0x14, 0x80

IDENTITY = struct.Struct("<QB")  # serial number, battery in percent
SET_UP = struct.Struct("<QHBBBB")  # Unix time in ms, gain, bits, +, - and ground electrodes
NUMBER = struct.Struct("<I")  # of a recording
RANGE = struct.Struct("<IIH")  # recording, first block, how many
PLACE = struct.Struct("<II")  # recording and block; the block's bytes follow
LONGEST_PAYLOAD = 2048
