// A plant's OPC UA face on node-opcua. The physics is elsewhere and speaks JSON lines:
// in, {cycle, x, u} to publish; out, {cycle, u, heartbeat} whenever the leader answers a cycle.
// usage: node plant.js PORT PKI_FOLDER STATE...     The user is "leader", with the password PLANT_PASSWORD.
"use strict";
const path = require("node:path");
const readline = require("node:readline");

// node-opcua logs to standard output, which carries the JSON.
console.log = console.error;
const ua = require("node-opcua");

const [port, pki, ...states] = process.argv.slice(2);
const say = (message) => process.stdout.write(`${JSON.stringify(message)}\n`);
const store = (name) =>
  new ua.OPCUACertificateManager({ rootFolder: path.join(pki, name), automaticallyAcceptUnknownCertificate: false });

function refuseTimestamps(node, written) {
  const write = node.writeValue.bind(node);
  node.writeValue = (context, value, range, done) => {
    if (value.sourceTimestamp || value.serverTimestamp) return done(null, ua.StatusCodes.BadWriteNotSupported);
    return write(context, value, range, (error, status) => {
      if (status?.isGood()) written();
      done(error, status);
    });
  };
}

function addNodes(space) {
  space.registerNamespace("urn:peer:unused");
  const names = space.registerNamespace("urn:peer:skid");
  const skid = names.addObject({ organizedBy: space.rootFolder.objects, browseName: "Skid" });
  const set = (node, value) => node.setValueFromSource({ dataType: node.getBasicDataType(), value });
  const get = (node) => node.readValue().value.value;

  function add(browseName, dataType, { range, written, nodeId } = {}) {
    const accessLevel = written ? "CurrentRead | CurrentWrite" : "CurrentRead";
    const options = { componentOf: skid, browseName, nodeId, dataType, accessLevel, userAccessLevel: accessLevel };
    const node = range ? names.addAnalogDataItem({ ...options, engineeringUnitsRange: range }) : names.addVariable(options);
    set(node, 0);
    if (written) refuseTimestamps(node, written);
    return node;
  }

  const x = states.map((name) => add(name, "Float"));
  const scan = add("Scan", "UInt16", { nodeId: "s=Skid.Scan" });
  const position = add("Position", "Float", { nodeId: "s=Skid.Position" });
  const demand = add("Demand", "Float", { nodeId: "s=Skid.Demand", range: { low: 0, high: 100 }, written() {} });
  const watchdog = add("Watchdog", "Int16", { written() {} });
  const answered = add("Answered", "UInt16", {
    written: () => say({ cycle: get(answered), u: get(demand), heartbeat: get(watchdog) }),
  });
  return (message) => {
    x.forEach((node, i) => set(node, message.x[i]));
    set(position, message.u);
    set(scan, message.cycle);
  };
}

async function main() {
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(port),
    securityModes: [ua.MessageSecurityMode.SignAndEncrypt],
    securityPolicies: [ua.SecurityPolicy.Basic256Sha256],
    allowAnonymous: false,
    userManager: { isValidUser: (user, password) => user === "leader" && password === process.env.PLANT_PASSWORD },
    serverCertificateManager: store("server"),
    userCertificateManager: store("users"),
    serverCapabilities: { operationLimits: { maxNodesPerRead: 4, maxNodesPerWrite: 2 } },
  });
  await server.initialize();
  const publish = addNodes(server.engine.addressSpace);
  await server.start();
  say({ certificate: server.certificateFile });
  for await (const line of readline.createInterface({ input: process.stdin })) publish(JSON.parse(line));
  process.exit(0);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
