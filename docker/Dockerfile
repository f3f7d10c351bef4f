# Any Debian or Ubuntu whose python3 is 3.10 to 3.13.
ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE}

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates curl ethtool iproute2 iputils-ping openvswitch-switch python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin ryu-bft \
    && python3 -m venv /opt/ryu-bft
ENV PATH=/opt/ryu-bft/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

# Ryu's build calls a function that later versions of setuptools removed.
RUN pip install --no-compile 'pip>=25.3' \
    && echo 'setuptools==67.5.1' >/tmp/constraint.txt \
    && pip install --no-compile --build-constraint /tmp/constraint.txt ryu==4.34

COPY . /usr/src/ryu-bft
# A read-only container cannot cache bytecode, so compile all but the large parts that no daemon
# uses. Ryu's own launcher imports a name that eventlet removed.
RUN pip install --no-compile /usr/src/ryu-bft \
    && python -m compileall -q -j 0 /opt/ryu-bft/lib \
        -x '/(fontTools|matplotlib|mpl_toolkits|os_ken|PIL|pip|pygments|setuptools|tests)/' \
    && sed -i 's/^from ryu\.cmd\.manager import/from ryu_bft.replica.manager import/' \
        /opt/ryu-bft/bin/ryu-manager \
    && ryu-manager --version \
    && install -m 755 /usr/src/ryu-bft/docker/init.sh /usr/local/bin/init-volumes \
    && install -m 755 /usr/src/ryu-bft/docker/switches.py /usr/local/bin/run-switches

USER 10001:10001
CMD ["ryu-bft", "--help"]
