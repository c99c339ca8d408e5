"""NORM as a command, through Debian's libnorm1. It imports little, since its start-up is timed.

norm.py send-file MBIT RECEIVERS PARITY FILE
norm.py recv-file NODE FOLDER
norm.py send-stream MBIT RECEIVERS BLOCK PROACTIVE_PARITY
norm.py recv-stream NODE
"""

import ctypes as c
import os
import sys

RX_OBJECT_UPDATED, RX_OBJECT_COMPLETED = 19, 20
FLUSH_PASSIVE, SYNC_STREAM = 1, 1
RECORD, SENDER = 1316, 9999
lib = c.CDLL("libnorm.so.1")


class Event(c.Structure):
    _fields_ = (("type", c.c_int), ("session", c.c_void_p), ("sender", c.c_void_p), ("object", c.c_void_p))


def handle(function, *arguments):
    function.restype = c.c_void_p
    return c.c_void_p(function(*arguments))


instance = handle(lib.NormCreateInstance, False)


def objects(kind):
    event = Event()
    while lib.NormGetNextEvent(instance, c.byref(event), True):
        if event.type == kind:
            yield c.c_void_p(event.object)


def open_session(node):
    session = handle(lib.NormCreateSession, instance, b"239.255.7.7", 7003, int(node))
    lib.NormSetMulticastInterface(session, b"eth0")
    return session


def open_sender(mbit, receivers, round_trip):
    session = open_session(SENDER)
    lib.NormSetTxRate(session, c.c_double(float(mbit) * 1e6))
    lib.NormSetGrttEstimate(session, c.c_double(round_trip))
    lib.NormSetGroupSize(session, int(receivers))
    return session


def send_file(mbit, receivers, parity, path):
    """It never ends by itself: the race stops it once every receiver has."""
    session = open_sender(mbit, receivers, 0.002)
    lib.NormStartSender(session, 1, 64 << 20, 1400, 64, int(parity), 0)
    lib.NormSetTxSocketBuffer(session, 4 << 20)
    handle(lib.NormFileEnqueue, session, path.encode(), b"f", 1)
    next(objects(None), None)


def recv_file(node, folder):
    session = open_session(node)
    lib.NormSetCacheDirectory(instance, folder.encode())
    lib.NormStartReceiver(session, 16 << 20)
    lib.NormSetRxSocketBuffer(session, 4 << 20)
    lib.NormFileRename(next(objects(RX_OBJECT_COMPLETED)), f"{folder}/payload".encode())


def send_stream(mbit, receivers, block, proactive):
    session = open_sender(mbit, receivers, 0.02)
    lib.NormStartSender(session, 1, 16 << 20, RECORD, int(block), int(block), 0)
    lib.NormSetAutoParity(session, int(proactive))
    stream = handle(lib.NormStreamOpen, session, 16 << 20, None, 0)
    while record := sys.stdin.buffer.read(RECORD):
        lib.NormStreamWrite(stream, record, len(record))
        lib.NormStreamFlush(stream, True, FLUSH_PASSIVE)


def recv_stream(node):
    session = open_session(node)
    lib.NormSetDefaultSyncPolicy(session, SYNC_STREAM)
    lib.NormStartReceiver(session, 16 << 20)
    buffer = c.create_string_buffer(1 << 16)
    for stream in objects(RX_OBJECT_UPDATED):
        size = c.c_uint(1)
        while size.value:
            size.value = len(buffer)
            lib.NormStreamRead(stream, buffer, c.byref(size))
            os.write(1, buffer[: size.value])


if __name__ == "__main__":
    roles = {
        "send-file": send_file,
        "recv-file": recv_file,
        "send-stream": send_stream,
        "recv-stream": recv_stream,
    }
    roles[sys.argv[1]](*sys.argv[2:])
