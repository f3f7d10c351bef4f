"""An administrator's changes to who belongs: adding, revoking and replacing keys."""

import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from ryu_bft.client.amending import Amender
from ryu_bft.client.connection import Connection
from ryu_bft.common import levels
from ryu_bft.common.disk import sync_directory
from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.common.messages.charter import AddReplica, ListedReplica
from ryu_bft.common.messages.service import Enrol, Member, Role
from ryu_bft.consensus.membership.committee import members_of
from ryu_bft.deployment.bundle import BOOTSTRAP_FILE, MEMBER_FILE, Bundle
from ryu_bft.deployment.charter_files import write_charters
from ryu_bft.deployment.config import GatewayConfig, MemberConfig, read_config
from ryu_bft.deployment.create import Authority, Founding, member_config
from ryu_bft.deployment.state_files import read_bootstrap
from ryu_bft.deployment.store import Store
from ryu_bft.hosting.spec import FACTORY


class Registrar:
    def __init__(self, admin: Connection) -> None:
        self._admin = admin
        self._charter_history = admin.requester.charter_history
        self.roster = admin.survey().roster

    def add_client(self, name: str, is_admin: bool, authority: Authority, target: Path) -> None:
        config = self._newcomer(name)
        self._enrol(Founding("admin" if is_admin else "client", config), authority, target)

    def add_gateway(self, name: str, authority: Authority, target: Path) -> None:
        if self._admin.bundle.config.application.factory != FACTORY:
            raise RefusedError("a gateway is for a hosted Ryu app, and this cluster has none")
        levels.GATEWAY.require(self._admin.requester.level)
        config = replace(self._newcomer(name), gateway=GatewayConfig())
        self._enrol(Founding("gateway", config), authority, target)

    def _newcomer(self, name: str) -> MemberConfig:
        if name in self.roster and self.roster[name].role != "revoked":
            raise RefusedError(f"{name} is already a member; `rekey` gives it a new key")
        return replace(member_config(name), addresses=self._admin.bundle.member.addresses)

    def add_replica(
        self,
        config: MemberConfig,
        address: str,
        authority: Authority,
        target: Path,
        on_issued: Callable[[], None] = lambda: None,
    ) -> None:
        """As a learner. If an earlier try was cut short, this takes up the bundle that it left."""
        name, amender = config.name, Amender(self._admin)
        key, listed = self._unused_key(target, name), amender.charter.everyone.get(name)
        if listed and listed.key == key:
            on_issued()
            return
        if name in amender.survey.roster:
            raise RefusedError(f"there is or was a member {name}; give the replica a new name")
        for other in amender.charter.everyone.values():
            if address == (other.address or self._admin.bundle.config.addresses.get(other.name)):
                raise RefusedError(f"{other.name} is at {address}; give another --address")
        key = key or self._issue(Founding("replica", config), authority, target, has_store=True)
        on_issued()
        request = AddReplica(amender.charter.number, ListedReplica(name, key, address))
        self._submit(lambda: amender.propose(request), key, target)

    def revoke(self, name: str) -> None:
        self._admin.request(Enrol(Member(name, "revoked", self.member(name).key)))

    def rekey(self, name: str, authority: Authority, old: Path, target: Path) -> Role:
        """`old` lends its member.toml. A replica's new bundle has no store, so it fetches one."""
        role = self.member(name).role
        if role == "revoked":
            raise RefusedError(f"{name} is revoked; `add` admits it again")
        config, rules = member_config(name), read_bootstrap(old / BOOTSTRAP_FILE)
        if (old / MEMBER_FILE).exists():
            config = replace(read_config(old / MEMBER_FILE, MemberConfig), name=name, state="state")
        self._enrol(Founding(role, config, rules), authority, target)
        return role

    def member(self, name: str) -> Member:
        if name not in self.roster:
            raise InputError(f"there is no member {name!r}; `ryu-bft member list` names them")
        return self.roster[name]

    def was_replica(self, name: str) -> bool:
        return any(name in charter.everyone for charter in self._charter_history.charters)

    def teach(self, bundle: Path) -> None:
        """A new bundle must know the present replicas, and not trust any that were removed."""
        charter_history = self._charter_history
        founders = tuple(members_of(charter_history.first).values())
        Bundle(bundle).remember_keys(charter_history.roster_number, founders)
        if charter_history.successions:
            write_charters(bundle, charter_history.successions)

    def _enrol(self, founding: Founding, authority: Authority, target: Path) -> None:
        admin, name, role = self._admin, founding.config.name, founding.role
        is_replica = name in self._charter_history.latest.everyone
        amender = (
            Amender(admin) if is_replica and levels.CHARTERS.at(admin.requester.level) else None
        )
        issued = Founding("replica", founding.config) if is_replica else founding
        key = self._issue(issued, authority, target)
        enrol, before = Enrol(Member(name, role, key)), self._charter_history.roster_number

        def ask() -> None:
            if amender:
                amender.propose(enrol)
            else:
                admin.request(enrol)
                admin.wait(lambda: self._charter_history.roster_number > before, admin.timeout)

        self._submit(ask, key, target)

    def _submit(self, ask: Callable[[], None], key: bytes, target: Path) -> None:
        """The bundle is written first: a key that the cluster has accepted must not be lost."""
        try:
            ask()
        except RefusedError:
            if all(member.key != key for member in self._admin.survey().roster.values()):
                shutil.rmtree(target, ignore_errors=True)
            raise
        except RyuBftError as error:
            raise RyuBftError(f"{error}\nKeep {target} until that is clear.") from None
        self._admin.session.step()
        self.teach(target)

    def _issue(
        self, founding: Founding, authority: Authority, target: Path, has_store: bool = False
    ) -> bytes:
        """The bundle appears whole or not at all. Returns its key."""
        key = Ed25519PrivateKey.generate()
        if authority.deployment.config.founders != self._admin.bundle.config.founders:
            raise InputError(f"{authority.deployment.directory} is another deployment's authority")
        if target.exists():
            raise InputError(f"{target} exists, and may hold a key; choose another --out")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".issuing-", dir=target.parent) as scratch:
                draft = Path(scratch, target.name)
                authority.issue(draft, founding, key)
                if has_store:
                    # It says "has never voted", which holds for a new name only.
                    Store.create(draft / founding.config.state)
                self.teach(draft)
                draft.rename(target)
            sync_directory(target.parent)
        except OSError as error:
            raise InputError(f"cannot write {target}: {error.strerror}") from None
        return key.public_key().public_bytes_raw()

    def _unused_key(self, target: Path, name: str) -> bytes | None:
        with suppress(InputError):
            bundle, own = Bundle(target, "replica"), self._admin.bundle.config.founders
            is_joiner = name not in bundle.config.founders
            if is_joiner and (bundle.name, bundle.config.founders) == (name, own):
                return bundle.key
        return None
