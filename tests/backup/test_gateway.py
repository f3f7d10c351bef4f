"""A hosted app's calls and files after a restore onto the same machine."""

import shutil

import pytest

from tests.gateway.rig import spec_of, webhook
from tests.hosting.rig import all_running, app_of
from tests.rig import RYU_BFT, Loopback, eventually, ryu_bft

pytestmark = pytest.mark.long

COUNTS_ALOUD = """
    import http.client

    def post(number):
        connection = http.client.HTTPConnection("localhost", PORT)
        connection.request("POST", "/", str(number))
        connection.getresponse().read()
        connection.close()

    def main(app):
        app.count = 0
        while True:
            app.count += 1
            if not error_of(post, app.count):
                with open(ROWS, "a") as rows:
                    print(app.count, file=rows)
            hub.sleep(1)
"""


def test_the_restored_gateway_repeats_no_call_and_the_app_goes_on_writing(tmp_path):
    def start_gateway(bundle):
        cluster.processes.start("gateway", [*RYU_BFT, "gateway", str(bundle)])

    posts, rows, file = [], tmp_path / "rows", tmp_path / "today.backup"
    with webhook(posts) as port:
        [app] = spec_of(tmp_path, COUNTS_ALOUD, PORT=port, ROWS=str(rows)).apps
        with Loopback(tmp_path, "--ryu-app", app) as cluster:
            directory = cluster.directory
            settings = directory / "gateway/member.toml"
            kept = (n for n in settings.read_text().splitlines() if not n.startswith("metrics"))
            allowed = f'connect = ["localhost:{port}"]'
            settings.write_text("\n".join(kept).replace("connect = []", allowed))
            start_gateway(directory / "gateway")
            with cluster.client() as client:
                eventually(lambda: len(posts) > 2 and app_of(client).snapshot_time, 90)
            counted = int(posts[-1])
            said = ryu_bft("backup", file, "--dir", directory).stdout
            assert f"not the app's code and files ({app}" in said
            # The machine now knows of a later run than the backup does.
            posts.clear()
            said = ryu_bft("config", "set", "option.hang_seconds=99", "--dir", directory).stdout
            assert "starting afresh" in said
            eventually(lambda: any(int(each) < counted for each in posts), 60)
            for name in (*cluster.names, "gateway"):
                cluster.processes.kill(name)

            ryu_bft("restore", file, "--authority", directory, "--out", tmp_path / "restored")
            old_gateway = shutil.move(directory / "gateway", tmp_path / "old-gateway")
            for bundle in (tmp_path / "restored").iterdir():
                shutil.rmtree(directory / bundle.name, ignore_errors=True)
                bundle.rename(directory / bundle.name)
            posts.clear()
            rows.unlink()
            start_gateway(old_gateway)
            for name in cluster.names:
                cluster.start(name)
            with cluster.client() as client:
                all_running(client)
                assert client.status().member_levels["gateway"] is None and not posts
            cluster.processes.kill("gateway")
            start_gateway(directory / "gateway")
            eventually(lambda: len(posts) > 2, 90)
            numbers = list(map(int, posts))
            assert counted < numbers[0] and numbers == sorted(set(numbers))
            eventually(lambda: rows.exists() and set(posts[:2]) <= set(rows.read_text().split()))
