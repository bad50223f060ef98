// An OPC UA server that shares no code with mpcd, and a scanning PLC written from
// docs/commissioning.md. Usage: node server.js SETTINGS.json. It stops when its input closes.
const fs = require("node:fs");
const path = require("node:path");
const ua = require("node-opcua");

const settings = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));
const memory = Object.fromEntries(settings.tags.map((tag) => [tag.name, tag.value]));

const seconds = (time) => (time instanceof Date ? Math.round(time.getTime() / 1000) : time);

function checksum(words) {
  let crc = 0xffffffff;
  for (const word of words) {
    crc ^= word;
    for (let bit = 0; bit < 32; bit++) crc = crc & 1 ? (crc >>> 1) ^ 0xedb88320 : crc >>> 1;
  }
  return ~crc & 0x7fffffff || 1;
}

function scan() {
  if (memory["plan.commit"] === memory["plan.acknowledged"]) return;
  const times = ["plan.start", "plan.step_s", "plan.expiry"].map((name) => seconds(memory[name]));
  const steps = (times[2] - times[0]) / times[1];
  const schedules = settings.tags.filter((tag) => tag.name.endsWith(".schedule"));
  const words = schedules.flatMap((tag) =>
    Array.from(memory[tag.name].slice(0, steps), (value) => Math.round(1000 * tag.scale * value)),
  );
  const whole = checksum([...times, ...words]) === memory["plan.checksum"];
  if (whole) memory["plan.active"] = memory["plan.checksum"];
  memory["plan.refusal"] = whole ? 0 : 1;
  memory["plan.acknowledged"] = memory["plan.commit"];
}

function addTag(namespace, folder, tag) {
  const dataType = ua.DataType[tag.type];
  const arrayType = tag.length ? ua.VariantArrayType.Array : ua.VariantArrayType.Scalar;
  const accessLevel = tag.access === "write" ? "CurrentRead | CurrentWrite" : "CurrentRead";
  if (tag.type === "DateTime") memory[tag.name] = new Date(0);
  namespace.addVariable({
    componentOf: folder,
    browseName: tag.name,
    nodeId: `s=${tag.name}`,
    dataType: tag.type,
    valueRank: tag.length ? 1 : -1,
    arrayDimensions: tag.length ? [tag.length] : null,
    accessLevel,
    userAccessLevel: accessLevel,
    minimumSamplingInterval: 100,
    value: {
      timestamped_get: () =>
        new ua.DataValue({
          value: { dataType, arrayType, value: memory[tag.name] },
          sourceTimestamp: new Date(settings.now),
        }),
      timestamped_set: async (data) => {
        memory[tag.name] = data.value.value;
        return ua.StatusCodes.Good;
      },
    },
  });
}

async function main() {
  const manager = (name) =>
    new ua.OPCUACertificateManager({
      rootFolder: path.join(settings.folder, name),
      automaticallyAcceptUnknownCertificate: false,
    });
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: settings.port,
    securityModes: [ua.MessageSecurityMode.SignAndEncrypt],
    securityPolicies: [ua.SecurityPolicy.Basic256Sha256],
    serverCertificateManager: manager("server"),
    userCertificateManager: manager("users"),
    allowAnonymous: false,
    userManager: {
      isValidUser: (user, password) => user === settings.user && password === settings.password,
    },
    serverCapabilities: { operationLimits: { maxNodesPerRead: 7, maxNodesPerWrite: 3 } },
  });
  await server.initialize();
  await server.serverCertificateManager.trustCertificate(fs.readFileSync(settings.client));

  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace(settings.namespace);
  const folder = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: "PLC" });
  for (const tag of settings.tags) addTag(namespace, folder, tag);
  setInterval(scan, 20);

  await server.start();
  console.log(`READY ${server.certificateFile}`);
  process.stdin.on("end", () => process.exit(0)).resume();
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
