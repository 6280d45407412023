"""A certificate authority that lasts for one test."""

from . import run

NEW_KEY = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc", "-days", "2"]


class Authority:
    def __init__(self, folder, name):
        self._folder = folder / name
        self._folder.mkdir()
        self.certificate, self._key = self._folder / "ca.crt", self._folder / "ca.key"
        files = ["-out", self.certificate, "-keyout", self._key]
        run(
            "openssl",
            "req",
            "-x509",
            *NEW_KEY,
            "-subj",
            f"/CN={name}",
            *files,
            "-addext",
            "keyUsage=keyCertSign",
        )

    def issue(self, name, address=None, group="tests"):
        """Returns the files of a certificate and its key."""
        certificate, key = self._folder / f"{name}.crt", self._folder / f"{name}.key"
        names = f"DNS:{name}" + (f",IP:{address}" if address else "")
        command = ["openssl", "req", "-x509", *NEW_KEY, "-subj", f"/O={group}/CN={name}"]
        command += ["-CA", self.certificate, "-CAkey", self._key, "-out", certificate, "-keyout", key]
        run(*command, "-addext", f"subjectAltName={names}", "-addext", "basicConstraints=CA:FALSE")
        return certificate, key
