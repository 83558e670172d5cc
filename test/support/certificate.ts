/** A certificate for loopback that this process trusts. Import it before Miniflare is loaded. */
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setDefaultCACertificates } from "node:tls";
import { scratch } from "./scratch.ts";

export const [cert, key] = ["cert.pem", "key.pem"].map((name) => join(scratch(), name));
const subject = ["-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1"];
execFileSync(
  "openssl",
  ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-out", cert, "-keyout", key, ...subject],
  { stdio: "ignore" },
);
setDefaultCACertificates([readFileSync(cert, "utf8")]);
process.env.NODE_EXTRA_CA_CERTS = cert; // For workerd.
