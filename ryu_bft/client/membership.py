"""An administrator's changes to a running deployment: adding, revoking and replacing keys."""

import shutil
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from ryu_bft.client.connection import Connection
from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.common.messages.service import Enrol, Member, Role
from ryu_bft.deployment.bundle import BOOTSTRAP_FILE, MEMBER_FILE, Bundle
from ryu_bft.deployment.config import MemberConfig, read_config
from ryu_bft.deployment.create import Authority, Founding, member_config


class Registrar:
    def __init__(self, admin: Connection) -> None:
        self._admin = admin
        self._roster = admin.survey().roster

    def add_client(self, name: str, is_admin: bool, authority: Authority, target: Path) -> None:
        if name in self._roster and self._roster[name].role != "revoked":
            raise RefusedError(f"{name} is already a member; `rekey` gives it a new key")
        config = replace(member_config(name), addresses=self._admin.bundle.member.addresses)
        self._issue(Founding("admin" if is_admin else "client", config), authority, target)

    def revoke(self, name: str) -> None:
        self._admin.request(Enrol(Member(name, "revoked", self._member(name).key)))

    def rekey(self, name: str, authority: Authority, old: Path, target: Path) -> Role:
        """`old` lends its member.toml. A replica's new bundle has no store, so it fetches one."""
        role = self._member(name).role
        if role == "revoked":
            raise RefusedError(f"{name} is revoked; `add` admits it again")
        config, bootstrap = member_config(name), old / BOOTSTRAP_FILE
        if (old / MEMBER_FILE).exists():
            config = replace(read_config(old / MEMBER_FILE, MemberConfig), name=name, state="state")
        rules = [bootstrap.read_bytes()] if bootstrap.exists() else []
        self._issue(Founding(role, config, rules), authority, target)
        return role

    def _member(self, name: str) -> Member:
        if name not in self._roster:
            raise InputError(f"there is no member {name!r}; `ryu-bft member list` names them")
        return self._roster[name]

    def _issue(self, founding: Founding, authority: Authority, target: Path) -> None:
        """The bundle is written first: a key that the cluster has accepted must not be lost."""
        admin, key = self._admin, Ed25519PrivateKey.generate()
        if authority.deployment.config.deployment != admin.bundle.config.deployment:
            raise InputError(f"{authority.deployment.directory} is another deployment's authority")
        if target.exists():
            raise InputError(f"{target} exists, and may hold a key; choose another --out")
        try:
            authority.issue(target, founding, key)
        except OSError as error:
            raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
        member = Member(founding.config.name, founding.role, key.public_key().public_bytes_raw())
        requester = admin.requester
        before = requester.roster_number
        try:
            admin.request(Enrol(member))
        except RefusedError:
            shutil.rmtree(target)
            raise
        except RyuBftError as error:
            raise RyuBftError(f"{error}\nKeep {target} until that is clear.") from None
        admin.wait(lambda: requester.roster_number > before, admin.timeout)
        admin.session.step()
        replicas = tuple(requester.roster[name] for name in requester.replicas)
        Bundle(target).remember_keys(requester.roster_number, replicas)
