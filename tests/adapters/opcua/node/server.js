// An OPC UA server that shares no code with mpcd, and a scanning PLC written from
// docs/handover.md. Usage: node server.js SETTINGS.json. It stops when its input closes.
// Each line of input is a JSON object of habits, which replaces the last and resets the PLC.
const fs = require("node:fs");
const path = require("node:path");
const readline = require("node:readline");
const ua = require("node-opcua");

const settings = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));
let memory, habits;
const monitored = new Set();

function adopt(wanted) {
  habits = { aheadS: 0, ageS: {}, status: {}, answerLagMs: 0, standard: {}, ...wanted };
  const first = (tag) => (tag.type === "DateTime" ? new Date(0) : tag.value);
  memory = Object.fromEntries(settings.tags.map((tag) => [tag.name, first(tag)]));
  Object.assign(memory, habits.values);
}

const now = () => new Date(Date.parse(settings.now) + 1000 * habits.aheadS);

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
  const answer = { "plan.refusal": whole ? 0 : 1 };
  if (whole) answer["plan.active"] = memory["plan.checksum"];
  if (habits.answerLagMs) setTimeout(Object.assign, habits.answerLagMs, memory, answer);
  else Object.assign(memory, answer);
  memory["plan.acknowledged"] = memory["plan.commit"];
}

// node-opcua stamps with the host's clock, and binds the standard nodes itself.
function amend(node, change) {
  const read = node.readAttribute.bind(node);
  node.readAttribute = (context, attribute, ...rest) => {
    const data = read(context, attribute, ...rest);
    if (attribute !== ua.AttributeIds.Value) return data;
    const copy = data.clone();
    change(copy);
    return copy;
  };
}

// Like a gateway that polls a device only for subscribers, if `habits.unsubscribed` says so.
function unpolled(node, tag) {
  if (!habits.unsubscribed || tag.access === "write") return false;
  return ![...monitored].some((item) => item.node === node && item.isSampling);
}

function addTag(namespace, folder, tag) {
  const dataType = ua.DataType[tag.type];
  const arrayType = tag.length ? ua.VariantArrayType.Array : ua.VariantArrayType.Scalar;
  const accessLevel = tag.access === "write" ? "CurrentRead | CurrentWrite" : "CurrentRead";
  const node = namespace.addVariable({
    componentOf: folder,
    browseName: tag.name,
    nodeId: tag.node ?? `s=${tag.name}`,
    dataType: tag.type,
    valueRank: tag.length ? 1 : -1,
    arrayDimensions: tag.length ? [tag.declared ?? tag.length] : null,
    accessLevel,
    userAccessLevel: accessLevel,
    minimumSamplingInterval: 100,
    value: {
      timestamped_get: () =>
        new ua.DataValue({
          value: { dataType, arrayType, value: memory[tag.name] },
          statusCode: ua.StatusCodes[habits.status[tag.name] ?? "Good"],
          sourceTimestamp: new Date(now() - 1000 * (habits.ageS[tag.name] ?? 0)),
        }),
      timestamped_set: async (data) => {
        memory[tag.name] = data.value.value;
        return ua.StatusCodes.Good;
      },
    },
  });
  amend(node, (data) => {
    data.serverTimestamp = now();
    if (!unpolled(node, tag)) return;
    if (habits.unsubscribed === "bad") data.statusCode = ua.StatusCodes.BadWaitingForInitialData;
    else data.sourceTimestamp = data.serverTimestamp = new Date(now() - 86400e3);
  });
  if (tag.unit) {
    const value = { dataType: "ExtensionObject", value: ua.standardUnits[tag.unit] };
    const browseName = { name: "EngineeringUnits", namespaceIndex: 0 };
    namespace.addVariable({ propertyOf: node, browseName, dataType: "EUInformation", value });
  }
}

async function main() {
  adopt({});
  const manager = (name) =>
    new ua.OPCUACertificateManager({
      rootFolder: path.join(settings.folder, name),
      automaticallyAcceptUnknownCertificate: false,
    });
  const endpoint = {
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    securityModes: [ua.MessageSecurityMode.SignAndEncrypt],
    securityPolicies: [ua.SecurityPolicy.Aes128_Sha256_RsaOaep, ua.SecurityPolicy.Aes256_Sha256_RsaPss],
    allowAnonymous: false,
  };
  const server = new ua.OPCUAServer({
    ...endpoint,
    port: settings.port,
    alternateEndpoints: [{ ...endpoint, port: settings.securePort, disableDiscovery: true }],
    serverCertificateManager: manager("server"),
    userCertificateManager: manager("users"),
    userManager: {
      isValidUser: (user, password) => user === settings.user && password === settings.password,
    },
    serverCapabilities: {
      operationLimits: { maxNodesPerRead: 7, maxNodesPerWrite: 3, maxNodesPerBrowse: 5, maxMonitoredItemsPerCall: 6 },
      maxMonitoredItemsPerSubscription: 15,
    },
  });
  server.on("create_session", (session) =>
    session.on("new_subscription", (made) => made.on("monitoredItem", (item) => monitored.add(item))),
  );
  await server.initialize();
  await server.serverCertificateManager.trustCertificate(fs.readFileSync(settings.client));

  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace(settings.namespace);
  const folder = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: "PLC" });
  for (const tag of settings.tags) addTag(namespace, folder, tag);
  setInterval(scan, 20);
  const standard = (name) => space.findNode(ua.VariableIds[`Server_${name}`]);
  amend(standard("ServerStatus_CurrentTime"), (data) => {
    data.value.value = data.sourceTimestamp = data.serverTimestamp = now();
  });
  const limit = (service) => `ServerCapabilities_OperationLimits_MaxNodesPer${service}`;
  for (const name of ["ServiceLevel", "ServerStatus_State", limit("Read"), limit("Write")]) {
    const short = name.split("_").at(-1);
    amend(standard(name), (data) => (data.value.value = habits.standard[short] ?? data.value.value));
  }

  await server.start();
  console.log(`READY ${server.certificateFile}`);
  for await (const line of readline.createInterface({ input: process.stdin })) {
    adopt(JSON.parse(line));
    console.log("ADOPTED");
  }
  process.exit(0);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
