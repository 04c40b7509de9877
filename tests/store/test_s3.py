import os
import ssl
import threading
import uuid

import boto3
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server, make_ssl_devcert

import pemc_ray as pemc
from pemc_ray.store._folder import open_store
from tests.evaluation.toy import CALL


@pytest.mark.parametrize(
    "command",
    [
        ("models", "list"),
        ("estimate", "hjm-swaption", "--paths=256", "--workers=0"),
        ("train", "hjm-swaption", "--samples=1000", "--workers=0"),
    ],
    ids=lambda command: command[0],
)
def test_a_mistyped_bucket_is_not_an_empty_store(command, s3_endpoint, cli):
    done = cli(*command, "--store", f"s3://bukcet/models?endpoint_override={s3_endpoint}")
    assert (done.returncode, "There is no S3 bucket 'bukcet'" in done.stderr) == (2, True)


@pytest.mark.parametrize("region", ["us-east-1", "eu-west-1"])
def test_an_address_can_ask_for_its_bucket_to_be_made(region, s3_endpoint):
    query = f"endpoint_override={s3_endpoint}&region={region}&allow_bucket_creation=true"
    open_store(address := f"s3://{uuid.uuid4().hex}?{query}").write("file", b"kept")
    assert open_store(address).names() == ["file"]


def test_a_folders_marker_is_no_file_and_goes_with_that_folder_alone(s3_endpoint):
    """Earlier releases wrote such markers, and so does Amazon's console."""
    s3, top = boto3.client("s3", endpoint_url=s3_endpoint), uuid.uuid4().hex
    for key in ("", "run/", "run/empty/", "run/file", "run-2/file"):
        s3.put_object(Bucket="bucket", Key=f"{top}/{key}")
    folder = open_store(f"s3://bucket/{top}?endpoint_override={s3_endpoint}")
    assert (folder.names(), (folder / "run").names()) == (["run", "run-2"], ["empty", "file"])
    folder.remove("run")
    assert folder.names() == ["run-2"]


@pytest.fixture
def https(tmp_path):
    """The address of a store whose certificate no system trusts, and that certificate."""
    certificate, key = make_ssl_devcert(os.fspath(tmp_path / "server"), host="localhost")
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(certificate, key)
    application = DomainDispatcherApplication(create_backend_app)
    server = make_server("127.0.0.1", 0, application, threaded=True, ssl_context=context)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    query = f"endpoint_override=localhost:{server.port}&allow_bucket_creation=1"
    yield f"s3://private/models?{query}", certificate
    server.shutdown()


def test_every_request_trusts_the_ca_bundle_and_none_does_without_it(https, monkeypatch):
    address, certificate = https
    with pytest.raises(pemc.PemcError, match="CERTIFICATE_VERIFY_FAILED"):
        open_store(address).names()
    monkeypatch.setenv("AWS_CA_BUNDLE", certificate)
    model = pemc.train(CALL, store=address, samples=2000, seed=0, workers=0)
    assert pemc.load(CALL, store=address).manifest == model.manifest
    assert (open_store(address) / "call/tuned/runs").names() == []
