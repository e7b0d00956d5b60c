"""LoRaWAN 1.0.x frames, with their real encryption and message integrity codes."""

import hmac
import struct
from enum import IntEnum

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.cmac import CMAC
from msgspec import Struct, structs

from ns_plugin.core.events import RELAY_PORT

MAX_F_OPTS = 15


class BadFrame(Exception):
    """The frame is cut short, of another kind, or not signed with the expected key."""


class Kind(IntEnum):
    """The frame type in the header's top bits, under the names that ChirpStack shows."""

    JoinRequest = 0
    JoinAccept = 1
    UnconfirmedDataUp = 2
    UnconfirmedDataDown = 3
    ConfirmedDataUp = 4
    ConfirmedDataDown = 5

    @property
    def header(self) -> bytes:
        return bytes([self << 5])


def kind_of(phy: bytes) -> Kind:
    if len(phy) < 12 or phy[0] >> 5 > max(Kind):
        raise BadFrame("not a LoRaWAN join or data frame")
    return Kind(phy[0] >> 5)


def _aes(key: bytes, blocks: bytes, *, decrypt: bool = False) -> bytes:
    cipher = Cipher(algorithms.AES(key), modes.ECB())
    return (cipher.decryptor() if decrypt else cipher.encryptor()).update(blocks)


def _mic(key: bytes, message: bytes) -> bytes:
    cmac = CMAC(algorithms.AES(key))
    cmac.update(message)
    return cmac.finalize()[:4]


def _verify(key: bytes, message: bytes, mic: bytes) -> None:
    if not hmac.compare_digest(_mic(key, message), mic):
        raise BadFrame("wrong MIC")


class Keys(Struct, frozen=True):
    """The two keys of a session."""

    network: bytes
    application: bytes


class JoinRequest(Struct, frozen=True):
    dev_eui: str
    dev_nonce: int
    join_eui: str = "0" * 16

    def seal(self, app_key: bytes) -> bytes:
        fields = struct.pack("<QQH", int(self.join_eui, 16), int(self.dev_eui, 16), self.dev_nonce)
        message = Kind.JoinRequest.header + fields
        return message + _mic(app_key, message)

    @staticmethod
    def parse(phy: bytes) -> "JoinRequest":
        """Read the request without checking it: the DevEUI is needed to find the key."""
        if kind_of(phy) != Kind.JoinRequest or len(phy) != 23:
            raise BadFrame("not a join request")
        join_eui, dev_eui, dev_nonce = struct.unpack_from("<QQH", phy, 1)
        return JoinRequest(f"{dev_eui:016x}", dev_nonce, f"{join_eui:016x}")


class JoinAccept(Struct, frozen=True):
    join_nonce: int
    dev_addr: int
    #: Empty, or 16 bytes from `mac.channel_list` or `mac.mask_list`.
    cf_list: bytes = b""
    net_id: int = 0
    dl_settings: int = 0
    rx_delay: int = 1

    def _nonce_and_net(self) -> bytes:
        return self.join_nonce.to_bytes(3, "little") + self.net_id.to_bytes(3, "little")

    def seal(self, app_key: bytes) -> bytes:
        header = Kind.JoinAccept.header
        settings = struct.pack("<IBB", self.dev_addr, self.dl_settings, self.rx_delay)
        body = self._nonce_and_net() + settings + self.cf_list
        # The network decrypts, so that a device needs only AES encryption.
        return header + _aes(app_key, body + _mic(app_key, header + body), decrypt=True)

    @staticmethod
    def open(phy: bytes, app_key: bytes) -> "JoinAccept":
        if kind_of(phy) != Kind.JoinAccept or len(phy) not in (17, 33):
            raise BadFrame("not a join accept")
        plain = _aes(app_key, phy[1:])
        _verify(app_key, phy[:1] + plain[:-4], plain[-4:])
        join_nonce, net_id = (int.from_bytes(plain[at : at + 3], "little") for at in (0, 3))
        dev_addr, dl_settings, rx_delay = struct.unpack_from("<IBB", plain, 6)
        return JoinAccept(join_nonce, dev_addr, plain[12:-4], net_id, dl_settings, rx_delay)

    def keys(self, app_key: bytes, dev_nonce: int) -> Keys:
        seed = self._nonce_and_net() + struct.pack("<H7x", dev_nonce)
        return Keys(_aes(app_key, b"\x01" + seed), _aes(app_key, b"\x02" + seed))


class DataFrame(Struct, frozen=True):
    kind: Kind
    dev_addr: int
    f_cnt: int
    f_opts: bytes = b""
    f_port: int | None = None
    payload: bytes = b""
    adr: bool = True
    adr_ack_req: bool = False
    ack: bool = False
    f_pending: bool = False

    @property
    def downlink(self) -> bool:
        return bool(self.kind & 1)

    @property
    def confirmed(self) -> bool:
        return self.kind >= Kind.ConfirmedDataUp

    @property
    def is_for_application(self) -> bool:
        """Whether it has a payload that is not the network's own: MAC commands, or a relay's frame."""
        return self.f_port not in (None, 0, RELAY_PORT)

    @property
    def mac_commands(self) -> bytes:
        return self.payload if self.f_port == 0 else self.f_opts

    def pack(self) -> bytes:
        """The frame as it stands, without a MIC."""
        if len(self.f_opts) > MAX_F_OPTS:
            raise ValueError(f"FOpts holds at most {MAX_F_OPTS} bytes")
        control = self.adr << 7 | self.adr_ack_req << 6 | self.ack << 5 | self.f_pending << 4
        header = struct.pack("<IBH", self.dev_addr, control | len(self.f_opts), self.f_cnt & 0xFFFF)
        body = b"" if self.f_port is None else bytes([self.f_port]) + self.payload
        return self.kind.header + header + self.f_opts + body

    def seal(self, keys: Keys) -> bytes:
        message = self._ciphered(keys).pack()
        return message + _mic(keys.network, self._block(0x49, len(message)) + message)

    @staticmethod
    def parse(phy: bytes) -> "DataFrame":
        """Read the frame as it is, with no check or decryption, and 16 bits of its counter."""
        kind = kind_of(phy)
        dev_addr, control, f_cnt = struct.unpack_from("<IBH", phy, 1)
        end = 8 + (control & 0x0F)
        if kind <= Kind.JoinAccept or end > len(phy) - 4:
            raise BadFrame("not a data frame")
        body = phy[end:-4]
        flags = (bool(control & bit) for bit in (0x80, 0x40, 0x20, 0x10))
        return DataFrame(kind, dev_addr, f_cnt, phy[8:end], body[0] if body else None, body[1:], *flags)

    @staticmethod
    def open(phy: bytes, keys: Keys, lowest_f_cnt: int = 0) -> "DataFrame":
        """Check and decrypt a frame. One with a counter below `lowest_f_cnt` fails the check."""
        frame = DataFrame.parse(phy)
        frame = structs.replace(frame, f_cnt=lowest_f_cnt + (frame.f_cnt - lowest_f_cnt) % 0x10000)
        _verify(keys.network, frame._block(0x49, len(phy) - 4) + phy[:-4], phy[-4:])
        return frame._ciphered(keys)

    def _block(self, first: int, last: int) -> bytes:
        return struct.pack("<B4xBIIxB", first, self.downlink, self.dev_addr, self.f_cnt, last)

    def _ciphered(self, keys: Keys) -> "DataFrame":
        """The cipher is AES in counter mode, so this both encrypts and decrypts."""
        key = algorithms.AES(keys.application if self.is_for_application else keys.network)
        payload = Cipher(key, modes.CTR(self._block(1, 1))).encryptor().update(self.payload)
        return structs.replace(self, payload=payload)
